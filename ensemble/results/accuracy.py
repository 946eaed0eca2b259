"""Estimates the numerical error by step halving, and chooses a step that meets the tolerance."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.interventions import InterventionTemplate
from ensemble.dynamics.scope import Scope
from ensemble.results.cautions import CAPPED
from ensemble.results.measurement import Variable, of_output
from ensemble.study.binding import Binding
from ensemble.study.probing import finest_steps, stratum_sizes, trial_draws
from ensemble.study.study import Study, Unknown

TOLERANCE = 1e-3
# JSON has no infinity.
LARGEST_ERROR = 1e9
# Halving the step removes at least half of the error, even where the equations have corners.
HALVING_BOUND = 2.0
# A curve this far below the largest of its output is judged against that share of the largest.
_FAINT = 1e-3
# Below this share of the population, or of a curve's own size, float64 shows only its rounding.
_ROUNDING = 1e-9

#: Each series as (scenario, draw, day, ...), with NaN throughout a draw that failed.
Curves = Mapping[str, np.ndarray]


class OverBudgetError(Exception):
    """A trial run would take more work than its check is allowed."""


class Error(NamedTuple):
    """The largest relative error, and the output that has it.

    `size` is a share of the output's peak or, for a stock, of its range over the run.
    """

    size: float = 0.0
    output: str = ""
    #: Where it is, as (scenario, draw, recorded day, ...).
    at: tuple[int, ...] = ()
    #: The same without errors of a day or two, if a fixed stay can make the curves jump.
    lasting: float = 0.0

    def __str__(self) -> str:
        how = f"by up to {100 * self.size:.2g}%" if self.size < 1 else "altogether"
        return f"{self.output} may be wrong {how}"


def trigger_series(study: Study) -> list[Variable]:
    """The series that the study's triggers watch."""
    watched = (
        of_output(study, _trigger_name(template), template.trigger, template.local)
        for template in study.templates
        if template.trigger
    )
    return list(dict.fromkeys(watched))


def _trigger_name(template: InterventionTemplate) -> str:
    local = " and ".join(template.local)
    return f"{template.trigger}, the trigger{f' by {local}' * bool(local)},"


class ErrorNorm:
    """Measures the largest relative difference between two sets of curves.

    Args:
        drawn: The unknowns' values in each draw. If given, two runs are compared only until a
            trigger fires differently in them, and `series` must include `trigger_series`.
    """

    def __init__(
        self,
        study: Study,
        series: Iterable[Variable],
        drawn: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        self._trigger_levels = [
            (
                i,
                _trigger_name(template),
                drawn[x.name][:, None, None] if isinstance(x, Unknown) else x,
            )
            for i, scenario in enumerate(study.scenarios)
            for template, numbers in zip(study.templates, scenario.interventions, strict=True)
            for x in (numbers["above"], numbers["off_below"])
            if template.trigger and drawn is not None
        ]
        self._kinds = {v.name: study.layout.names.kind_of(v.source) for v in series}
        self._may_jump = any(dwell.kind == "fixed" for dwell in study.model.dwells.values())
        self._people = float(np.nan_to_num(stratum_sizes(study).sum(), posinf=0))

    def least(self, name: str) -> float:
        """Return the smallest scale to judge this series by, which is well above rounding error."""
        return _ROUNDING * (self._people if self._kinds[name].adds_up else 1e-3)

    @np.errstate(all="ignore")
    def error(self, found: Curves, exact: Curves) -> Error:
        errors, diverged = [Error()], self._has_diverged(found, exact)
        for name, kind in self._kinds.items():
            # Each curve is reduced before anything else is done, as these arrays are large.
            truth = np.ascontiguousarray(exact[name])
            low, high = truth.min(2), truth.max(2)
            good = np.isfinite(low) & np.isfinite(high)
            scale = np.where(good, np.maximum(-low, high), 0.0)
            if kind.timing in ("stock", "total"):
                change = np.where(good, high - low, 0.0)
                scale = np.where(change > _ROUNDING * scale, np.minimum(change, scale), scale)
            scale = np.maximum(scale, _FAINT * scale.max(1, keepdims=True))
            gaps = found[name] - truth
            np.abs(gaps, out=gaps)[diverged] = 0
            gap = np.where(good, gaps.max(2), 0.0)
            share = np.where(gap == 0, 0.0, gap / np.maximum(scale, self.least(name)))
            share[np.isnan(share)] = np.inf
            scenario, draw, *cell = map(int, np.unravel_index(share.argmax(), share.shape))
            day = int(gaps[scenario, draw, :, *cell].argmax()) if share.any() else 0
            size = lasting = float(share.max())
            if self._may_jump and 0 < size < np.inf and gaps.shape[2] > 2:
                held = np.minimum(np.minimum(gaps[:, :, 2:], gaps[:, :, :-2]), gaps[:, :, 1:-1])
                lasting = float(np.where(gap > 0, share * held.max(2) / gap, 0.0).max())
            errors.append(Error(size, name, (scenario, draw, day, *cell), lasting))
        return max(errors)._replace(lasting=max(error.lasting for error in errors))

    def _has_diverged(self, found: Curves, exact: Curves) -> np.ndarray:
        """Return, by (scenario, draw, day), whether a trigger has yet told the two runs apart.

        The least error can move a trigger by a day, as the least change in an unknown would. So
        later differences do not count as numerical error.
        """
        differ = np.zeros(next(iter(exact.values())).shape[:3], bool)
        for scenario, name, level in self._trigger_levels:
            if np.isinf(level).all():  # The trigger is off in this scenario.
                continue
            one, other = (x[name][scenario].reshape(*differ.shape[1:], -1) for x in (found, exact))
            differ[scenario, :, 1:] |= ((one - level) * (other - level) < 0).any(2)[:, :-1]
        return np.logical_or.accumulate(differ, 2)

    def of_step(self, found: Curves, halved: Curves, peak_outflow: np.ndarray) -> Error:
        """Estimate a step's error as twice the difference from a run with half the step.

        A step that caps a rate fails the tolerance, even if half of it gives the same curves.
        """
        gap = self.error(found, halved)
        least = 2 * TOLERANCE if (peak_outflow > CAPPED).any() else 0.0
        size, lasting = (max(HALVING_BOUND * x, least) for x in (gap.size, gap.lasting))
        return Error(size, gap.output or next(iter(found)), lasting=lasting)


class StepChoice(NamedTuple):
    steps_per_day: int
    error: Error
    warning: str = ""


def finer_steps(study: Study) -> list[int]:
    """Return the study's steps a day, followed by each doubling that is allowed."""
    first = study.model.steps_per_day
    most = finest_steps(study.model)
    return [first << n for n in range(most.bit_length()) if first << n <= most]


def choose_step(study: Study, error_at: Callable[[int], Error | None]) -> StepChoice:
    """Halve the step until the error is small.

    `error_at` gives None for a step beyond a limit, and may raise OverBudgetError.
    """
    first, errors, is_over_budget = study.model.steps_per_day, dict[int, Error](), False
    for steps in finer_steps(study):
        try:
            error = error_at(steps)
        except OverBudgetError:
            error, is_over_budget = None, True
        if error is None:
            break
        errors[steps] = error
        if error.size <= TOLERANCE or _has_displaced_jumps(study, errors):
            break
    if not errors:
        return StepChoice(first, Error(), "The model is too large to check its step by halving it.")
    last = max(errors)
    works, jumps = errors[last].size <= TOLERANCE, _has_displaced_jumps(study, errors)
    # Where halving hardly helps, it would only cost time.
    helps = works or jumps or errors[last].lasting < errors[first].lasting / 4
    helps |= errors[last].size < errors[first].size / 4
    steps = last if helps and study.data.get("step") is None else first
    if errors[steps].size <= TOLERANCE:
        return StepChoice(steps, errors[steps])
    if works:
        mend = f'"step: 1/{last}" brings that under {TOLERANCE:.1%}.'
    elif jumps:
        mend = (
            f'With "step: 1/{last}", it is over {TOLERANCE:.1%} only on single days, on which '
            "those who began a fixed stay at one instant, as on day 0, leave up to a step early."
        )
    elif is_over_budget:
        mend = (
            f"The check's budget of work ended at 1/{last} day. To go further, at more cost, "
            f'set "step: 1/{2 * last}".'
        )
    else:
        mend = (
            f"No step down to 1/{last} brings that under {TOLERANCE:.1%}. Look for a rate that "
            "lacks a division by N, a prior that reaches too far, or a jump that depends on the "
            "state."
        )
    if not works and (fixed := _fixed_stays(study)):
        mend += (
            f" A fixed stay that ends between two steps is split over both. For {fixed}, whole "
            'days avoid that, and so does a chain, such as "{mean: DAYS, order: 20}".'
        )
    day = "1 day" if steps == 1 else f"1/{steps} day"
    return StepChoice(steps, errors[steps], f"With a step of {day}, {errors[steps]}. {mend}")


def _fixed_stays(study: Study) -> str:
    """Name the compartments whose fixed stay ends between two steps in any trial draw."""
    values, count = trial_draws(study, 16)
    binding, names = Binding(study), dict[str, None]()
    for name in (name for name, dwell in study.model.dwells.items() if dwell.kind == "fixed"):
        for scenario in range(len(study.scenarios)):
            parameters, _ = binding.bind(binding.matrix(scenario, values, count))
            days = Scope(study.layout, parameters, batched=True).dwell_arguments(name)["fixed"]
            steps = days * study.model.steps_per_day
            names |= {} if np.allclose(steps, np.round(steps), 0, 1e-9) else {f'"{name}"': None}
    return " and ".join(names)


def _has_displaced_jumps(study: Study, errors: Mapping[int, Error]) -> bool:
    """Whether all that is left is a split stay's error on single days, which halving leaves."""
    *before, last = errors.values()
    is_stuck = bool(before) and last.size > before[-1].size / 2
    return is_stuck and last.lasting <= TOLERANCE and bool(_fixed_stays(study))
