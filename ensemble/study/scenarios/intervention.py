"""An intervention as a study states it, and how it is recognised in another list."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ensemble.dynamics.interventions import OFF, InterventionTemplate
from ensemble.inputs.place import Place
from ensemble.study.distributions.distribution import Distribution


class Prior(NamedTuple):
    """What identifies an unnamed intervention's unknown. `output` is set for a trigger's level."""

    parameter: str
    action: str
    key: str
    output: str | None
    distribution: Distribution


class Intervention(NamedTuple):
    template: InterventionTemplate
    numbers: dict[str, Any]
    place: Place
    name: str | None = None

    def priors(self) -> Iterator[Prior]:
        for key, value in self.numbers.items():
            if isinstance(value, Distribution):
                output = self.template.trigger if key in ("above", "off_below") else None
                yield Prior(self.template.parameter, self.template.action, key, output, value)

    def word_for(self, key: str) -> str:
        """The key of the study file that gives this number."""
        return self.template.action if key == "size" else key

    @property
    def statement(self) -> tuple[Any, ...]:
        """A key that is equal for two interventions that act alike."""
        return self.template, *(self.numbers.get(key, off) for key, off in OFF.items())


def assign_templates(
    templates: list[InterventionTemplate], wanted: Sequence[InterventionTemplate]
) -> list[int]:
    """Return the index in `templates` of each one wanted, appending those that are missing.

    Templates that act on the same parameter keep their order.
    """
    template_indices: list[int] = []
    after: dict[str, int] = {}
    for template in wanted:
        first = after.get(template.parameter, 0)
        if template not in templates[first:]:
            templates.append(template)
        template_indices.append(templates.index(template, first))
        after[template.parameter] = template_indices[-1] + 1
    return template_indices


def pair_up(
    plan: Sequence[Intervention], others: Sequence[Intervention], nearest: bool = False
) -> dict[int, int]:
    """Match `plan` to `others` one to one, whatever their order, and return index to index.

    Equal statements are paired first. The rest are a linear assignment problem, which pairs the
    most alike. Ties go to the closest date if `nearest`, and else by chronological order.
    """
    waiting: dict[tuple[Any, ...], list[int]] = {}
    for j, other in enumerate(others):
        waiting.setdefault(other.statement, []).append(j)
    pairs = {i: same.pop(0) for i, one in enumerate(plan) if (same := waiting.get(one.statement))}
    rows = sorted(set(range(len(plan))) - set(pairs), key=lambda i: _chronology(plan[i]))
    columns = sorted(
        (j for rest in waiting.values() for j in rest), key=lambda j: _chronology(others[j])
    )
    if len(rows) * len(columns) <= 1:
        return pairs | dict(zip(rows, columns, strict=False))

    from scipy.optimize import linear_sum_assignment

    cost = _pairing_costs([plan[i] for i in rows], [others[j] for j in columns], nearest)
    return pairs | {rows[i]: columns[j] for i, j in zip(*linear_sum_assignment(cost), strict=True)}


def _chronology(intervention: Intervention) -> tuple[list[float], str]:
    numbers = OFF | intervention.numbers
    return [_typical(numbers[key]) for key in ("from_day", *OFF)], repr(intervention.statement)


def _typical(value: Any) -> float:
    if isinstance(value, Distribution):
        return float(value.quantile(0.5))
    return value if isinstance(value, int | float) else 0.0


def _pairing_costs(
    rows: Sequence[Intervention], columns: Sequence[Intervention], nearest: bool
) -> np.ndarray:
    """Return the cost of each pairing: strata count most, then other differences, then dates."""
    codes: dict[Any, int] = {}

    def traits(one: Intervention) -> list[int]:
        return [codes.setdefault(x, len(codes)) for x in (one.template.strata, *one.statement)]

    def times(some: Sequence[Intervention]) -> np.ndarray:
        days = [_chronology(one)[0][0] for one in some] if nearest else range(len(some))
        return np.clip(days, -1e6, 1e6)

    differs = np.array([*map(traits, rows)])[:, None] != np.array([*map(traits, columns)])
    apart = np.subtract.outer(times(rows), times(columns)) ** 2
    return differs.sum(-1) + differs.shape[-1] * differs[..., 0] + apart / (1 + apart.sum())
