"""The targets of an analysis, and the unknowns that each has in each scenario."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ensemble.language.expressions import Call, Expression, Tree
from ensemble.results.measurement import OF_INTERVENTION, Variable
from ensemble.results.metric_expressions import (
    baseline_names,
    in_baseline,
    own_names,
    settings_by_name,
)
from ensemble.study.study import FIT_DRAW, Scenario, Study, Unknown


@dataclass(frozen=True)
class Targets:
    """Expressions whose indices are wanted, and what must be measured to evaluate them.

    Their values are ordered as rows: the `scalar` targets, then each day of each `daily` one.

    Attributes:
        scalar: Expressions of the `metrics`.
        daily: Expressions of the `series`.
    """

    scalar: tuple[Expression, ...]
    metrics: tuple[Variable, ...]
    daily: tuple[Expression, ...] = ()
    series: tuple[Variable, ...] = ()

    @property
    def names(self) -> list[str]:
        return [target.text for target in self.scalar]


@dataclass(frozen=True)
class TargetGroup:
    """The targets of one scenario that have the same unknowns, and so share their runs.

    Attributes:
        unknowns: The unknowns behind each row of the indices. A row has two if the scenario and
            the baseline draw one factor from different distributions. The scenario's is first.
    """

    scenario: int
    targets: Targets
    unknowns: Mapping[str, tuple[Unknown, ...]]

    @functools.cached_property
    def runs_baseline(self) -> bool:
        """Whether a `change` needs the baseline to be run beside the scenario."""
        every = *self.targets.scalar, *self.targets.daily
        return self.scenario > 0 and any(map(baseline_names, every))

    def values_at(self, study: Study, unit: np.ndarray) -> dict[str, np.ndarray]:
        """Return the unknowns at the quantile levels `unit`. Given draws use empirical ones."""
        return {
            unknown.name: unknown.distribution.quantile(row)
            if unknown.distribution
            else np.quantile(study.given[unknown.name][: study.draws], row, method="inverted_cdf")
            for unknowns, row in zip(self.unknowns.values(), unit, strict=True)
            for unknown in unknowns
        }


def target_groups(study: Study, targets: Targets) -> Iterator[TargetGroup]:
    """Yield each scenario's group. A change gets its own if the baseline has further unknowns."""
    for i, scenario in enumerate(study.scenarios):
        own, both = _unknowns_of(scenario), _unknowns_of(scenario, study.scenarios[0])
        for unknowns in [both] if own.keys() == both.keys() else [own, both]:
            scalar, daily = (
                tuple(
                    target
                    for target in listed
                    if applies(study, i, target, variables)
                    and (both if baseline_names(target) else own).keys() == unknowns.keys()
                )
                for listed, variables in (
                    (targets.scalar, targets.metrics),
                    (targets.daily, targets.series),
                )
            )
            group = TargetGroup(i, replace(targets, scalar=scalar, daily=daily), unknowns)
            if scalar or daily:
                yield group if group.runs_baseline else replace(group, unknowns=own)


def _unknowns_of(*scenarios: Scenario) -> dict[str, tuple[Unknown, ...]]:
    """Gather the scenarios' unknowns by factor."""
    unknowns = dict.fromkeys(unknown for scenario in scenarios for unknown in scenario.unknowns)
    # This only numbers a fit's hidden courses, so an index of it would mean nothing.
    unknowns.pop(FIT_DRAW, None)
    given = {unknown.factor for unknown in unknowns if not unknown.distribution}
    rows: dict[str, tuple[Unknown, ...]] = {}
    for unknown in unknowns:
        # A distribution that replaces given draws is drawn independently of them.
        row = unknown.name if unknown.distribution and unknown.factor in given else unknown.factor
        rows[row] = *rows.get(row, ()), unknown
    return dict(sorted(rows.items(), key=lambda item: item[1][0].name))


def applies(study: Study, index: int, target: Expression, variables: tuple[Variable, ...]) -> bool:
    """Whether a target has a meaning in a scenario.

    It has none if it reads a setting that the scenario lacks, or if it is constant by definition:
    the baseline's own change, or the cost of a measure that is not taken.
    """
    scenario = study.scenarios[index]
    if own_names(target) - {v.name for v in variables} - settings_by_name(scenario).keys():
        return False
    costs = [v for v in variables if v.statistic in OF_INTERVENTION]
    own, baseline = (one.intervention_labels.values() for one in (scenario, study.scenarios[0]))
    zeros = {v.name for v in costs if v.source not in own}
    zeros |= {in_baseline(v.name) for v in costs if v.source not in baseline}

    def is_zero(tree: Tree) -> bool:
        if not isinstance(tree, Call):
            return tree in zeros
        match tree.function:
            case "change" if index == 0:
                return True
            case "*":
                return any(map(is_zero, tree.arguments))
            case "/" | "negate" | "abs":
                return is_zero(tree.arguments[0])
        return tree.function in ("+", "-", "change") and all(map(is_zero, tree.arguments))

    def is_fixed(tree: Tree) -> bool:
        is_call = isinstance(tree, Call) and all(map(is_fixed, tree.arguments))
        return is_call or isinstance(tree, float) or is_zero(tree)

    return not is_fixed(target.tree)
