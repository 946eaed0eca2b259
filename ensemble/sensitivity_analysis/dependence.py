"""Proves that a target cannot vary, by finding the inputs that its traced program reads."""

from collections.abc import Sequence

import jax
from jax.interpreters.partial_eval import dce_jaxpr

from ensemble.language.expressions import Call, Expression, Tree
from ensemble.results.measurement import FIRST_METRIC, Measurement, Variable
from ensemble.results.metric_expressions import settings_by_name
from ensemble.study.study import Setting, Study, Unknown

# The key of a draw's random stream, which all scenarios share.
_CHANCE = Unknown("chance", "chance", None)


class _SeparateInputs(tuple[jax.Array, ...]):
    """Stands for the vector of inputs, so that each stays a variable of its own in the trace."""

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)


class Dependence:
    """Which settings each metric is computed from. It errs only by listing too many."""

    def __init__(self, study: Study, metrics: Sequence[Variable]) -> None:
        self._study, measurement = study, Measurement(study, metrics, [])
        inputs = [entry.settings for entry in measurement.binding.inputs]
        inputs.append((_CHANCE,) * len(study.scenarios))
        traced = jax.make_jaxpr(
            lambda *each: measurement.measure(_SeparateInputs(each))[0][FIRST_METRIC:]
        )(*[0.0] * len(inputs))
        self._inputs = {}
        for metric in metrics:
            _, used = dce_jaxpr(traced.jaxpr, [other == metric for other in metrics])
            self._inputs[metric.name] = [
                x for x, is_used in zip(inputs, used, strict=True) if is_used
            ]

    def can_vary(self, scenario: int, target: Expression) -> bool:
        """Return False if neither an unknown nor chance can move a target in this scenario."""

        def varies(tree: Tree, index: int) -> bool:
            if not isinstance(tree, Call):
                return any(isinstance(x, Unknown) for x in self._settings(tree, index))
            if tree.function != "change":
                return any(varies(part, index) for part in tree.arguments)
            inner = tree.arguments[0]
            differs = self._settings(inner, index) != self._settings(inner, 0)
            return differs and (varies(inner, index) or varies(inner, 0))

        return varies(target.tree, scenario)

    def _settings(self, tree: Tree, scenario: int) -> list[Setting]:
        if isinstance(tree, Call):
            return [x for part in tree.arguments for x in self._settings(part, scenario)]
        if not isinstance(tree, str):
            return []
        if tree in self._inputs:
            return [settings[scenario] for settings in self._inputs[tree]]
        return [settings_by_name(self._study.scenarios[scenario])[tree]]
