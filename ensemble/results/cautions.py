"""What a reader should be told about a sweep's draws."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ensemble.results.measurement import CHECK, STRAIN, Variable, all_series, columns_of
from ensemble.study.description import accumulates
from ensemble.study.study import Study

_EXAMPLES = 3


class Cautions:
    def __init__(self, study: Study, metrics: list[Variable]) -> None:
        self._study = study
        self._peak_days = {
            metric.source: columns.start
            for metric, columns in columns_of(metrics, STRAIN + 1)
            if metric.statistic == "peak_day"
            and not metric.dims
            and not accumulates(study, metric.source)
        }
        self.failed = np.zeros(len(study.scenarios), np.int64)
        self._examples: list[str] = []
        self._strained, self._strain = 0, 0.0
        self._cut_off: Counter[str] = Counter()

    def add(self, draws: range, values: Mapping[str, np.ndarray], scalars: np.ndarray) -> None:
        """`scalars` is (scenario, scalar, draw), with NaN for draws that failed."""
        failed = np.isnan(scalars[:, CHECK])
        self.failed += failed.sum(1)
        for draw, index in np.argwhere(failed.T)[: _EXAMPLES - len(self._examples)]:
            scenario = self._study.scenarios[index]
            shown = [f"{u.name} = {values[u.name][draw]:.6g}" for u in scenario.unknowns]
            self._examples.append(f'draw {draws[draw]} of "{scenario.name}" ({", ".join(shown)})')
        strained = scalars[:, STRAIN] > 1.0001
        self._strained += int(strained.any(0).sum())
        self._strain = scalars[:, STRAIN].max(initial=self._strain, where=strained)
        for output, column in self._peak_days.items():
            self._cut_off[output] += int((scalars[:, column] == self._study.days).any(0).sum())

    def messages(self, medians: Mapping[str, np.ndarray]) -> list[str]:
        """`medians` has each output's daily median as (scenario, day)."""
        study, found = self._study, []
        if self.failed.any():
            runs = study.draws * len(study.scenarios)
            found.append(
                f"{self.failed.sum():,} of {runs:,} runs gave a value that is not a finite number, "
                "and are left out of the bands and summaries. For example: "
                f"{'; '.join(self._examples)}."
            )
        if self._strained:
            needed = np.ceil(self._strain * study.model.steps_per_day)
            found.append(
                f"In {self._strained:,} draws a rate would have emptied a compartment in less than "
                f'a step, and was capped. "step: 1/{needed:.0f}" would follow it.'
            )
        late = [f"{name} in {count:,} draws" for name, count in self._cut_off.items() if count]
        if late:
            found.append(
                f"The peak falls on the last day, {study.days}, for {', '.join(late)}: the horizon "
                'cuts the epidemic off. Raise "days".'
            )
        elif rising := [
            name for name, median in medians.items() if self._rises_fastest(name, median)
        ]:
            found.append(
                f"On the last day, {study.days}, {', '.join(rising)} still rises faster than ever: "
                'the horizon cuts the epidemic off. Raise "days".'
            )
        return found

    def _rises_fastest(self, output: str, median: np.ndarray) -> bool:
        growth = np.diff(median)
        latest = growth[:, -1] > growth[:, :-1].max(1, initial=0)
        return accumulates(self._study, output) and bool(latest.any())


def headline_metrics(study: Study) -> list[str]:
    """The metrics worth a first look: where a total ends, and how high and when others peak."""
    model, names = study.model, []
    for series in all_series(study):
        name, source = series.name, series.source
        drains = source in model.compartments and all(f.target != source for f in model.flows)
        if not series.dims:
            ends = drains or accumulates(study, source)
            names += [f"{name}_final"] if ends else [f"{name}_peak", f"{name}_peak_day"]
    return names + [f"{n}_{s}" for n in study.thresholds for s in ("exceeded", "first_day", "days")]
