"""Maps a study's settings to the one vector of inputs that an engine takes.

A setting that is the same number in every scenario is compiled in. The others are inputs, so
all scenarios share one kernel, and those with equal numbers give equal results.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from ensemble.dynamics.arithmetic import Value, library
from ensemble.dynamics.control import Control, FollowedSeries
from ensemble.dynamics.interventions import Interventions
from ensemble.study.cell_names import cell_names
from ensemble.study.series.daily import tables_of
from ensemble.study.study import FIT_DRAW, Setting, Study, Unknown


class Input(NamedTuple):
    """One entry of the vector: its setting in each scenario, and its name if it was set free."""

    settings: tuple[Setting, ...]
    freed: str | None = None


def number_name(template_index: int, key: str) -> str:
    return f"{template_index}.{key}"


class Binding:
    """Maps a study's settings to a vector of inputs, and that vector to parameters.

    Args:
        free: What stays an input although it is fixed: parameters, cells such as "p[label]", and
            interventions' numbers as `number_name` names them.
        labels: The labels of the interventions whose use is to be measured.
    """

    def __init__(
        self, study: Study, free: Collection[str] = (), labels: Collection[str] = ()
    ) -> None:
        self._model, self._templates = study.model, study.templates
        self._positions: dict[Input, int] = {}
        self._parameters = {}
        for name, parameter in study.model.parameters.items():
            across = zip(
                *(scenario.parameters[name].flat for scenario in study.scenarios), strict=True
            )
            cells = cell_names(name, parameter.by, study.model.strata)
            self._parameters[name] = [
                self._source(
                    Input(settings, name if name in free else cell if cell in free else None)
                )
                for cell, settings in zip(cells, across, strict=True)
            ]
        self._interventions: list[dict[str, Input | float]] = [{} for _ in study.templates]
        for i, sources in enumerate(self._interventions):
            for key in study.scenarios[0].interventions[i]:
                numbers = tuple(scenario.interventions[i][key] for scenario in study.scenarios)
                name = number_name(i, key)
                sources[key] = self._source(Input(numbers, name if name in free else None))
        self._series = [
            (name, table, [self._source(Input(tuple(cell))) for cell in follows.T.tolist()])
            for name in study.model.parameters
            for table, follows in tables_of(one.parameters[name] for one in study.scenarios)
        ]
        self._members: dict[str, dict[int, Input | float]] = {label: {} for label in labels}
        for i in range(len(study.templates)):
            used = [scenario.intervention_labels.get(i) for scenario in study.scenarios]
            for label in sorted(self._members.keys() & used):
                # Where a template is off, it may count for any label.
                counts = tuple(float(other in (label, None)) for other in used)
                self._members[label][i] = self._source(Input(counts))
        self._fit_draw = Input((FIT_DRAW,) * len(study.scenarios))
        if study.courses:
            self._source(self._fit_draw)
        self.inputs = list(self._positions)

    def _source(self, entry: Input) -> Input | float:
        first = entry.settings[0]
        if entry.freed or isinstance(first, Unknown) or len(set(entry.settings)) > 1:
            self._positions.setdefault(entry, len(self._positions))
            return entry
        return float(first)

    def outline(self) -> list[Any]:
        """Return what a kernel compiles in: each setting's number, or its index as an input."""
        groups = [
            *self._parameters.values(),
            *(list(numbers.values()) for numbers in self._interventions),
            *(list(counts.values()) for counts in self._members.values()),
            *(follows for _, _, follows in self._series),
        ]
        sources = [
            [("input", self._positions[x]) if isinstance(x, Input) else x for x in group]
            for group in groups
        ]
        return [sources, [(table.values, table.linear) for _, table, _ in self._series]]

    def matrix(self, scenario: int, values: Mapping[str, np.ndarray], draws: int) -> np.ndarray:
        """Return one scenario's inputs as (input, draw), given the values of its unknowns."""
        matrix = np.empty((len(self.inputs), draws))
        for row, entry in zip(matrix, self.inputs, strict=True):
            setting = entry.settings[scenario]
            row[:] = values[setting.name] if isinstance(setting, Unknown) else setting
        return matrix

    def fit_draw(self, vector: Value) -> Value:
        return vector[self._positions[self._fit_draw]]

    def members(self, vector: Value) -> dict[str, dict[int, Value]]:
        """Return, for each label, 1 or 0 for whether each template counts towards it."""
        return {
            label: {
                i: vector[self._positions[x]] if isinstance(x, Input) else x for i, x in own.items()
            }
            for label, own in self._members.items()
        }

    def bind(self, vector: Value) -> tuple[dict[str, Value], Control]:
        """Return the parameters and the control that changes them.

        `vector` is one draw's inputs, or a NumPy matrix of (input, draw).
        """
        strata = len(self._model.shape)
        batch = np.shape(vector)[1:]

        def value(source: Input | float) -> Value:
            return (
                vector[self._positions[source]] if isinstance(source, Input) else np.float64(source)
            )

        def shaped(sources: list[Input | float], shape: tuple[int, ...]) -> Value:
            cells = [value(source) for source in sources]
            if not any(isinstance(source, Input) for source in sources):
                return np.reshape(cells, shape)
            if not batch and not shape:
                return cells[0]
            xp = library(*cells)
            stacked = xp.stack([xp.broadcast_to(cell, batch) for cell in cells], axis=-1)
            return stacked.reshape(*batch, *(shape or [1] * strata))

        parameters = {
            name: shaped(sources, self._model.parameters[name].default.shape)
            for name, sources in self._parameters.items()
        }
        numbers = [{k: shaped([s], ()) for k, s in entry.items()} for entry in self._interventions]
        interventions = Interventions(self._model, list(zip(self._templates, numbers, strict=True)))
        series = [
            FollowedSeries(name, table, shaped(follows, table.values.shape[1:]))
            for name, table, follows in self._series
        ]
        return parameters, Control(interventions, series)
