"""Warnings about a job's draws: failures, capped rates and peaks that the horizon cuts off."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.language.structure import discontinuous_parameters
from ensemble.results.measurement import (
    FINITE_CHECK,
    FIRST_METRIC,
    PEAK_OUTFLOW,
    RISING,
    Variable,
    columns_of,
)
from ensemble.results.peaks import keeps_pace, still_rises
from ensemble.results.wording import counted
from ensemble.study.captions import is_running_total
from ensemble.study.study import Scenario, Study, Unknown

# A step that asks for more than this share of a compartment is capped.
CAPPED = 1.0001
_FASTEST_LIKELY_RATE = 200
_EXAMPLES = 3
# The most that a level median drifts between the last two eighths of a run, as a share of its top.
_DRIFT = 0.02


@dataclass(frozen=True)
class Cautions:
    """Counts of what went wrong in a sweep's draws. Those of two chunks can be merged.

    Args:
        failed: The number of draws with a value that is not finite, by scenario.
        capped: The number of draws in which a rate was capped.
        cut_off: For each output, the number of draws that peak on the last day, short of a level.
    """

    failed: np.ndarray
    examples: list[str]
    capped: int
    peak_outflow: float
    cut_off: dict[str, int]

    @classmethod
    def of(
        cls,
        study: Study,
        metrics: Sequence[Variable],
        draws: range,
        values: Mapping[str, np.ndarray],
        scalars: np.ndarray,
    ) -> "Cautions":
        """Count one chunk's cautions. `scalars` is (scenario, scalar, draw), with NaN if failed."""
        failed, examples = np.isnan(scalars[:, FINITE_CHECK]), []
        for draw, index in np.argwhere(failed.T)[:_EXAMPLES]:
            scenario = study.scenarios[index]
            shown = [f"{u.name} = {values[u.name][draw]:.6g}" for u in scenario.unknowns]
            examples.append(f'draw {draws[draw]} of "{scenario.name}" ({", ".join(shown)})')
        capped = scalars[:, PEAK_OUTFLOW] > CAPPED
        peak_outflow = float(scalars[:, PEAK_OUTFLOW].max(initial=0, where=capped))
        rising = scalars[:, RISING] > 0
        cut_off = {
            metric.source: int((rising & (scalars[:, columns.start] == study.days)).any(0).sum())
            for metric, columns in columns_of(metrics, FIRST_METRIC)
            if metric.statistic == "peak_day"
            and not metric.dims
            and not is_running_total(study, metric.source)
        }
        return cls(failed.sum(1), examples, int(capped.any(0).sum()), peak_outflow, cut_off)

    def merged(self, later: "Cautions") -> "Cautions":
        return Cautions(
            self.failed + later.failed,
            (self.examples + later.examples)[:_EXAMPLES],
            self.capped + later.capped,
            max(self.peak_outflow, later.peak_outflow),
            {output: count + later.cut_off[output] for output, count in self.cut_off.items()},
        )

    def refuse_if_all_failed(self, study: Study) -> None:
        if (self.failed == study.draws).any():
            cause = self.messages(study, {})[0]
            raise study.place.error(cause, "Check the model's expressions there.")

    def messages(self, study: Study, medians: Mapping[str, np.ndarray]) -> list[str]:
        """Return the warnings, given each output's daily median as (scenario, day)."""
        warnings = []
        if self.failed.any():
            runs = study.draws * len(study.scenarios)
            warnings.append(
                f"{self.failed.sum():,} of {counted(runs, 'run')} gave a value that is not a "
                "finite number, and are left out of the bands and summaries. For example: "
                f"{'; '.join(self.examples)}."
            )
        if self.capped:
            where = "the run" if study.draws == 1 else counted(self.capped, "draw")
            warnings.append(capped_rates(study, where, self.peak_outflow))
        late_peaks = {name: counted(count, "draw") for name, count in self.cut_off.items() if count}
        return warnings + _horizon_warnings(study, late_peaks, medians)


def of_reruns(
    study: Study, curves: Mapping[str, np.ndarray], peak_outflow: np.ndarray, dtype: np.dtype
) -> list[str]:
    """Return the warnings for a job that keeps no curves, from the trial draws that it reran.

    Each array in `curves` is (scenario, draw, day).
    """

    def share(draws: np.ndarray) -> str:
        return f"{draws.any(0).sum()} of {draws.shape[1]} trial draws"

    warnings = []
    if (capped := peak_outflow > CAPPED).any():
        warnings.append(capped_rates(study, share(capped), peak_outflow[capped].max()))
    peaks_last = {
        name: still_rises(values[..., :-1].max(2), values[..., -1], dtype) & _climbs(values)
        for name, values in curves.items()
    }
    late_peaks = {
        n: share(x) for n, x in peaks_last.items() if x.any() and not is_running_total(study, n)
    }
    medians = {name: np.median(np.nan_to_num(values), 1) for name, values in curves.items()}
    return warnings + _horizon_warnings(study, late_peaks, medians)


def capped_rates(study: Study, draws: str, peak_outflow: float) -> str:
    needed = np.ceil(peak_outflow * study.model.steps_per_day)
    mend = f'"step: 1/{needed:.0f}" would follow it.'
    if study.layout.stochastic and any(flow.noise for flow in study.model.flows):
        mend = 'Noise can do that at any step. Set "transition_probability: exponential".'
    elif needed > _FASTEST_LIKELY_RATE:
        mend = (
            f"It reached {needed:,.0f} a day, so it probably lacks a division by N: a rate is the "
            "share of its source that moves in a day, as in beta * infectious / N."
        )
    return (
        f"In {draws} a rate would have emptied a compartment in less than a step, and was "
        f"capped. {mend}"
    )


def discontinuity_warnings(
    study: Study, scenario: Scenario, job: str, among: Collection[str] | None = None
) -> list[str]:
    """Warn a gradient-based job of unknowns in which the model is discontinuous.

    Args:
        job: The job's name, which begins the warning.
        among: The names that the job differentiates by, if not the unknowns.
    """
    model, exact_times = study.model, study.model.integrator == "rk4"
    timing, levels = discontinuous_parameters(model, study.layout.names)
    blind = set(levels if exact_times else timing | levels)
    settings = [x for name in blind for x in scenario.parameters[name].flat]
    keys = ("above", "off_below", *(() if exact_times else ("from_day", "until_day", "for_days")))
    settings += [numbers[key] for numbers in scenario.interventions for key in keys]
    drawn = {x.name for x in settings if isinstance(x, Unknown)}
    if not (names := drawn if among is None else (drawn | blind) & set(among)):
        return []
    mend = (
        'With "integrator: rk4" the day of a switch is exact. Or write'
        if not exact_times
        else "Write"
    )
    return [
        f"{job} follows derivatives, which cannot see a jump. So what "
        f"it says of {', '.join(sorted(names))} may be wrong. {mend} the jump as a steep logistic "
        "curve, or try fixed values."
    ]


def _climbs(curves: np.ndarray) -> np.ndarray:
    """Mark the curves that end on a new high without levelling off. Days are the last axis."""
    before = curves[..., :-1].max(-1, initial=-np.inf)
    return np.asarray(keeps_pace(curves[..., 0], before, curves[..., -1], curves.shape[-1]))


def _is_endemic(medians: np.ndarray) -> bool:
    """Whether each scenario's median ends level, and some of them near their top."""
    if not (days := medians.shape[1] // 8):
        return False
    earlier, last = medians[:, -2 * days : -days].mean(1), medians[:, -days:].mean(1)
    top = medians.max(1)
    return bool((np.abs(last - earlier) <= _DRIFT * top).all() and (2 * last > top).any())


def _horizon_warnings(
    study: Study, late_peaks: Mapping[str, str], medians: Mapping[str, np.ndarray]
) -> list[str]:
    def rises_fastest(output: str) -> bool:
        growth = np.diff(medians[output])
        # A steady rise differs from day to day by rounding.
        latest = growth[:, -1] > growth[:, :-1].max(1, initial=0) * (1 + 1e-4)
        return is_running_total(study, output) and bool((latest & _climbs(growth)).any())

    def label(output: str) -> str:
        return study.model.labels.get(output, output)

    if study.layout.stochastic:
        # Around an equilibrium, some draws are highest on the last day by chance.
        level = [name for name in medians if _is_endemic(medians[name])]
        late_peaks = {name: draws for name, draws in late_peaks.items() if name not in level}
    if late_peaks:
        outputs = ", ".join(
            label(name) + f" in {draws}" * (study.draws > 1) for name, draws in late_peaks.items()
        )
        cause = f"The peak falls on the last day, {study.days}, for {outputs}"
    elif rising := ", ".join(map(label, filter(rises_fastest, medians))):
        cause = f"On the last day, {study.days}, the count of {rising} still rises faster than ever"
    else:
        return []
    return [f'{cause}: the horizon cuts the epidemic off. Raise "days".']


def headline_metrics(study: Study, all_series: Sequence[Variable]) -> list[str]:
    """Return the metrics to show first: totals' final values, other peaks, and thresholds."""
    model, names = study.model, []
    for series in all_series:
        name, source = series.name, series.source
        drains = source in model.compartments and not model.is_entered(source)
        if not series.dims:
            ends = drains or is_running_total(study, source)
            names += [f"{name}_final"] if ends else [f"{name}_peak", f"{name}_peak_day"]
    return names + [f"{n}_{s}" for n in study.thresholds for s in ("exceeded", "first_day", "days")]
