"""Expressions of metrics: the one language of sensitivity targets and of goals.

Such an expression has the arithmetic of model files. It reads a scenario's metrics, decisions,
unknowns and scalar parameters. `x[label]` is a metric in one stratum, and `change(x)` is x minus
its value in the baseline, in the same draw.

In a parsed tree, a stratum's metric is a plain name such as "dead_final[85+]". `change` has two
arguments: x, and x with every name passed through `in_baseline`.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ensemble.dynamics.arithmetic import FUNCTIONS, Value
from ensemble.errors import InputError, suggest
from ensemble.inputs.place import Place
from ensemble.language.expressions import NAME, Call, Expression, Tree, parse_expression
from ensemble.language.labels import picked_cell
from ensemble.results.measurement import (
    FINITE_CHECK,
    FIRST_METRIC,
    OF_OUTPUT,
    OF_THRESHOLD,
    Measurement,
    Variable,
    intervention_metrics,
    outbreak_metrics,
)
from ensemble.study.series.daily import all_series, series_of
from ensemble.study.study import Scenario, Setting, Study, Unknown

EVENTS = ("<", "<=", ">", ">=", "==", "and", "or", "not")
_FUNCTIONS = {**FUNCTIONS, "change": FUNCTIONS["-"]}
_BASELINE = "\0baseline "


def in_baseline(name: str) -> str:
    """Return the name under which `change` reads the baseline's value."""
    return _BASELINE + name


def own_names(expression: Expression) -> set[str]:
    """Return the names that an expression reads in the scenario itself."""
    return {name for name in expression.names if not name.startswith(_BASELINE)}


def baseline_names(expression: Expression) -> set[str]:
    """Return the names that an expression also reads in the baseline."""
    return {name for name in own_names(expression) if in_baseline(name) in expression.names}


def has_jumps(expression: Expression) -> bool:
    """Whether an expression can jump, even where the names that it reads are continuous."""
    jumping = (*EVENTS, "floor", "mod", "if")
    return any(isinstance(x, Call) and x.function in jumping for x in expression.parts())


def evaluate(expression: Expression, named: Mapping[str, Value]) -> Value:
    """Evaluate an expression in each draw, in NumPy or JAX. A NaN in any input gives NaN."""

    def value(tree: Tree) -> Value:
        if isinstance(tree, Call):
            return _FUNCTIONS[tree.function](*map(value, tree.arguments))
        return named[tree] if isinstance(tree, str) else np.float64(tree)

    result = value(expression.tree)
    for name in expression.names if isinstance(expression.tree, Call) else ():
        result = FUNCTIONS["if"](named[name] != named[name], np.nan, result)
    return result


def settings_by_name(scenario: Scenario) -> dict[str, Setting]:
    """Return what can be read besides metrics: decisions, unknowns and scalar parameters."""
    varied = [*scenario.unknowns, *scenario.decisions]
    named: dict[str, Setting] = {key: x for x in varied for key in (x.factor, x.name)}
    for name, settings in scenario.parameters.items():
        if len(set(settings.flat)) == 1 and not any(map(series_of, settings.flat)):
            named[name] = settings.flat[0]
    return named


def named_settings(scenario: Scenario, values: Mapping[str, ArrayLike]) -> dict[str, Value]:
    """Return the values of `settings_by_name`, given those of the unknowns and decisions."""
    return {
        name: values[x.name] if isinstance(x, Unknown) else np.float64(x)
        for name, x in settings_by_name(scenario).items()
    }


def named_values(
    measurement: Measurement, scenario: int, values: Mapping[str, ArrayLike], scalars: np.ndarray
) -> dict[str, Value]:
    """Return the value in each draw of every name that an expression can read in a scenario.

    The metrics of a failed draw are NaN.
    """
    study = measurement.study
    named = named_settings(study.scenarios[scenario], values)
    finite = np.isfinite(scalars[FINITE_CHECK])
    for metric, row in zip(measurement.metrics, scalars[FIRST_METRIC:].astype(float), strict=True):
        if metric.statistic == "first_day":  # Never passing a level is the latest outcome.
            row[~np.isfinite(row)] = study.days + 1
        named[metric.name] = np.where(finite, row, np.nan)
    return named


def as_baseline(named: Mapping[str, Value]) -> dict[str, Value]:
    """Rename the baseline's `named_values`, so that they can join those of a scenario."""
    return {in_baseline(name): value for name, value in named.items()}


def all_metrics(study: Study) -> dict[str, Variable]:
    """Return every metric that an expression can name, each taken over all strata."""
    # With `by`, a sweep calls an output's total OUTPUT_total. A model's own name takes precedence.
    stems = {f"{output}_total": output for output in study.model.observable if study.by}
    stems |= {output: output for output in study.model.observable}
    metrics = [Variable(f"{stem}_{s}", x, s) for stem, x in stems.items() for s in OF_OUTPUT]
    metrics += [Variable(f"{n}_{s}", n, s) for n in study.thresholds for s in OF_THRESHOLD]
    metrics += outbreak_metrics(study)
    taken = [*(v.name for v in metrics), *(unknown.name for unknown in study.unknowns)]
    return {v.name: v for v in [*metrics, *intervention_metrics(study, taken)]}


class ExpressionReader:
    """Parses expressions, and checks their names against a study.

    Args:
        scenarios: The scenarios in which the expressions will be evaluated.
        baseline: The scenario that `change` subtracts.
        daily: Whether the expressions read each day's outputs, in place of metrics.

    Attributes:
        variables: What can be measured, by name. A stratum's is added when it is first read.
    """

    def __init__(
        self, study: Study, scenarios: Sequence[Scenario], baseline: Scenario, daily: bool = False
    ) -> None:
        self._study, self._baseline, self._daily = study, baseline, daily
        outputs = {name: Variable(name, name) for name in study.model.observable}
        self.variables = outputs if daily else all_metrics(study)
        self._settings = {one: set(settings_by_name(one)) for one in [*scenarios, baseline]}
        self._scenarios = scenarios
        self._known = set(self.variables).union(*(self._settings[one] for one in scenarios))

    def read(self, raw: object, place: Place, everywhere: bool = True) -> Expression:
        """Parse an expression that must have a value in every scenario, or else in at least one."""
        text, masks = self._masked(raw, place)
        tree = parse_expression(text, place, {"change": (1, 1)}).tree
        expression = Expression(str(raw), self._resolved(tree, masks, place), place)
        lacks = [(one, self.lacking(own_names(expression), one)) for one in self._scenarios]
        if not everywhere and not all(names for _, names in lacks):
            lacks = []
        lacks.append((self._baseline, self.lacking(baseline_names(expression), self._baseline)))
        for scenario, names in lacks:
            if names:
                raise self._no_value_error(names[0], scenario, place)
        return expression

    def lacking(self, names: Collection[str], scenario: Scenario) -> list[str]:
        """Return those of the names that have no single value in a scenario."""
        return sorted(set(names) - self.variables.keys() - self._settings[scenario])

    def measured(self, expressions: Iterable[Expression]) -> tuple[Variable, ...]:
        """Return what must be measured in each draw to evaluate these expressions."""
        names = {name for expression in expressions for name in expression.names}
        return tuple(self.variables[name] for name in sorted(names & self.variables.keys()))

    def _masked(self, raw: object, place: Place) -> tuple[object, dict[str, str]]:
        """Put a placeholder for each name that is no identifier, such as `lockdown.scale`."""
        if not isinstance(text := raw, str):
            return raw, {}
        masks: dict[str, str] = {}
        for name in sorted(self._known, key=lambda name: (-len(name), name)):
            if name in text and not NAME.fullmatch(name):
                mask = "_" + re.sub(r"\W", "_", name)
                while mask in masks or mask in self._known:
                    mask += "_"
                masks[mask] = name
                text = re.sub(rf"(?<![\w.]){re.escape(name)}(?![\w.])", mask, text)
        if dotted := re.search(rf"(?<![\w.]){NAME.pattern}\.\w+", re.sub(r"\[.*?\]", "", text)):
            raise self._unknown_name_error(dotted[0], place)
        return text, masks

    def _resolved(self, tree: Tree, masks: Mapping[str, str], place: Place) -> Tree:
        if not isinstance(tree, Call):
            return masks.get(tree, tree) if isinstance(tree, str) else tree
        arguments = tuple(self._resolved(x, masks, place) for x in tree.arguments)
        if tree.function == "pick":
            return self._in_stratum(arguments[0], tree, place)
        if tree.function == "change":
            return _change(arguments[0], place)
        if tree.function not in FUNCTIONS:
            raise place.error(
                f"{tree.function}() works across strata, and a metric is already taken over them",
                'Pick one, as in dead_final[85+], or work this out under the model\'s "derived".',
            )
        return replace(tree, arguments=arguments)

    def _in_stratum(self, tree: Tree, pick: Call, place: Place) -> Tree:
        """Return an output's metric, or its change, in the stratum that `pick` names."""
        if isinstance(tree, Call) and tree.function == "change":
            return _change(self._in_stratum(tree.arguments[0], pick, place), place)
        if isinstance(tree, str) and tree not in {*self._known, *self._study.model.parameters}:
            raise self._unknown_name_error(tree, place)
        whole = self.variables.get(str(tree))
        if whole is None or whole.cell or whole.statistic not in (None, *OF_OUTPUT):
            raise place.error(
                f"[{pick.labels[0]}] must follow an output{'' if self._daily else ' metric'}",
                f"Write it as in dead{'' if self._daily else '_final'}[{pick.labels[0]}].",
            )
        strata = self._study.model.strata
        cell = picked_cell(pick, strata, place)
        if missing := cell.keys() - self._study.layout.names.strata_of(whole.source):
            raise place.error(
                f'"{whole.source}" does not differ by {min(missing)}', "Leave the stratum out."
            )
        pairs = tuple((key, cell[key]) for key in strata if key in cell)
        variable = replace(whole, name=f"{whole.name}[{pick.labels[0]}]", cell=pairs)
        self.variables[variable.name] = variable
        return variable.name

    def _no_value_error(self, name: str, scenario: Scenario, place: Place) -> InputError:
        if name in {followed for followed, _ in all_series(scenario.parameters)}:
            return place.error(
                f'"{name}" follows a series, so it has no single value to read',
                'Use it under the model\'s "derived", and read its _peak or _final.',
            )
        if name not in self._known:
            return self._unknown_name_error(name, place)
        return place.error(
            f'"{name}" has no single value in the scenario "{scenario.name}"',
            "Use a metric, such as an intervention's _days_on or _strength.",
        )

    def _unknown_name_error(self, name: str, place: Place) -> InputError:
        near = suggest(name, sorted(self._known))
        if f"{name}_final" in self.variables:
            near = f"It changes from day to day. Write {name}_final or {name}_peak."
        kind = "an output" if self._daily else "a metric, a decision"
        return place.error(f'"{name}" is not {kind} or a parameter', near)


def _change(tree: Tree, place: Place) -> Call:
    def of_baseline(part: Tree) -> Tree:
        if not isinstance(part, Call):
            return in_baseline(part) if isinstance(part, str) else part
        if part.function == "change":
            raise place.error("change() cannot stand inside another", "Remove one of them.")
        return replace(part, arguments=tuple(map(of_baseline, part.arguments)))

    return Call("change", (tree, of_baseline(tree)))
