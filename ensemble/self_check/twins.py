"""Twin runs: a study is run again on the same draws, without one default or approximation.

A check builds the twin when its measurement finds a doubtful line in the model. It gives a warning
only if an output differs between the two runs.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.execution.simulator import ComputeSettings
from ensemble.language.model import Model
from ensemble.results.accuracy import TOLERANCE, Curves, ErrorNorm
from ensemble.results.measurement import Variable
from ensemble.self_check.budget import Budget
from ensemble.self_check.reruns import KernelFor, Rerun, TrialDraws, Watched, rerun
from ensemble.study.captions import is_running_total
from ensemble.study.probing import with_steps
from ensemble.study.study import Scenario, Study

#: An approximation, such as a rounded delay, is reported if it moves a height or a time this far,
ROUGH_TOLERANCE = 0.05
#: in this share of the draws that do not lie at the extremes of the priors.
MIN_AFFECTED_SHARE = 0.1


def with_model(study: Study, model: Model) -> Study:
    """Return the study with another model that has the same parameters."""
    return with_steps(
        replace(study, layout=replace(study.layout, model=model)), model.steps_per_day
    )


def single_run(study: Study, model: Model, values: Mapping[str, Value]) -> Study:
    """Return a study of this model at these fixed parameters, with no interventions."""
    parameters = {n: replace(p, default=np.asarray(values[n])) for n, p in model.parameters.items()}
    settings = {name: p.default.astype(object) for name, p in parameters.items()}
    alone = replace(
        study,
        scenarios=(Scenario("trial", settings, (), (), {}, {}),),
        templates=(),
        thresholds={},
        given={},
        courses=None,
        correlations={},
    )
    return with_model(alone, replace(model, parameters=parameters))


def format_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


@dataclass(eq=False)
class Twins:
    """Runs variants of a deterministic `study`, and compares the `series` that a job reads."""

    study: Study
    series: Sequence[Variable]
    draws: TrialDraws
    compute: ComputeSettings
    kernel_for: KernelFor
    watched: Watched = ()

    def __post_init__(self) -> None:
        self._budget = Budget(self.study)

    @functools.cached_property
    def original(self) -> Rerun:
        """The run that twins are compared with. The numerical check sets it, if it has made one."""
        return self.run(self.study, self.series, self.draws, self.watched, is_needed=True)

    def run(
        self,
        twin: Study,
        series: Sequence[Variable],
        draws: TrialDraws,
        watched: Watched = (),
        is_needed: bool = False,
    ) -> Rerun:
        """Run a variant, which is paid for from the twins' budget unless it `is_needed`."""
        if not is_needed:
            self._budget.spend(twin, draws.size)
        return rerun(self.kernel_for(twin, series, self.compute, watched), draws)

    @property
    def unstratified(self) -> list[Variable]:
        return [v for v in self.series if not (v.dims or v.cell)]

    def curves(self, twin: Study, series: Sequence[Variable] | None = None) -> Curves:
        draws = self.draws if twin.unknowns or twin.decisions else TrialDraws({}, 1)
        return self.run(twin, series or self.series, draws).curves

    def describe_difference(
        self,
        other: Curves,
        otherwise: str,
        own: Curves | None = None,
        tolerance: float = TOLERANCE,
    ) -> str:
        """Return a sentence on how the `other` curves differ, or "" if they agree.

        `otherwise` says what the twin is, as in "without the strata".
        """
        own = own or self.original.curves
        series = [v for v in self.series if v.name in other]
        size, name, at, _ = ErrorNorm(self.study, series).error(other, own)
        if size <= tolerance:
            return ""
        # Prefer to report a cumulative output's final difference, then any final difference.
        ends = [{v.name: x[v.name][:, :, -1:] for v in series} for x in (other, own)]
        totals = [v for v in series if is_running_total(self.study, v.source)]
        for chosen in (totals, series):
            final = ErrorNorm(self.study, chosen).error(*ends)
            gap = final.output and np.abs(ends[0][final.output] - ends[1][final.output])[final.at]
            if gap and gap > min(size, 0.3) / 3 * np.ptp(own[final.output][final.at[:2]]):
                name, at = final.output, (*final.at[:2], -1, *final.at[3:])
                break
        stratum = [self.study.model.strata[key] for v in series if v.name == name for key in v.dims]
        where = ", ".join(labels[i] for labels, i in zip(stratum, at[3:], strict=True))
        shown, day = name + f"[{where}]" * bool(where), self.study.recorded_days[at[2]]
        before, after = (format_number(curves[name][at]) for curves in (own, other))
        return f"In a trial run, {shown} is {before} on day {day:,}, but {after} {otherwise}."

    def describe_shift(self, other: Curves, otherwise: str) -> tuple[float, str]:
        """Return the largest relative shift in height or timing, and a sentence if it matters."""
        size, words = max(self._shifts(other), default=(0.0, ""))
        return size, f"In a trial run, {words} {otherwise}." if size > ROUGH_TOLERANCE else ""

    def _shifts(self, other: Curves) -> Iterator[tuple[float, str]]:
        """Yield each curve's relative differences in height and in timing, with a phrase for each.

        A curve that still grows at the horizon is judged by its timing alone.
        """
        days, typical = self.study.recorded_days, slice(self.draws.corners, None)
        for name in (v.name for v in self.unstratified):
            pair = np.array([self.original.curves[name], other[name]])[:, :, typical]
            away = np.abs(np.nan_to_num(pair - pair[..., :1]))
            peak = away.max(-1)
            level = 0.98 * peak.min(0)
            seen = level > ErrorNorm(self.study, self.series).least(name) + 1e-3 * peak.max()
            settled = (away[..., -1] - away[..., :-1].max(-1) <= 1e-3 * peak).all(0)
            height = np.where(seen & settled, np.abs(peak[0] - peak[1]) / peak.max(0), 0.0)
            halfway = days[(away >= level[..., None] / 2).argmax(-1)]
            late = np.abs(halfway[0] - halfway[1]) - self.study.record_every_days
            timing = np.where(seen, late / np.maximum(halfway.max(0), 20), 0.0)

            at = worst_typical_draw(height)
            own, twin = (
                format_number(curve[at][far[at].argmax()])
                for curve, far in zip(pair, away, strict=True)
            )
            yield height[at], f"{name} reaches {own}, but {twin}"
            at = worst_typical_draw(timing)
            own, twin = (f"day {day[at]:,}" for day in halfway)
            yield timing[at], f"{name} is halfway to its peak on {own}, but on {twin}"


def worst_typical_draw(sizes: np.ndarray) -> tuple[int, int]:
    """Return the (scenario, draw) at the 90th percentile of the worst scenario's `sizes`."""
    draws = np.argsort(-sizes, 1)[:, int(MIN_AFFECTED_SHARE * sizes.shape[1])]
    scenario = int(sizes[np.arange(len(sizes)), draws].argmax())
    return scenario, int(draws[scenario])
