"""Turns a model's outputs into what is reported each day: a level, or the day's incidence."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.scope import Layout
from ensemble.inference.schema import ObserveEntry
from ensemble.language.expressions import Call, Expression
from ensemble.language.model import Counter
from ensemble.language.names import Names
from ensemble.language.values import shape_of


class Observables:
    """The observed outputs of a model. Run `layout`, and pass its outputs to `curve`.

    `layout` is the study's, with a counter added for each rate that is fitted to counts. The
    model's own integrator then accumulates the rate, through every step and switch of the day.
    """

    def __init__(self, layout: Layout, observe: Mapping[str, ObserveEntry]) -> None:
        self._observe, self._names, self._model = observe, layout.names, layout.model
        for entry in observe.values():
            if entry.values != "levels" and self._is_rate_or_stock(name := entry.output):
                raise self._model.derived[name].place.error(
                    f'"{name}" is fitted to counts, but may be a number a day or a stock',
                    f'In the model, write "kinds: {{{name}: flow}}" if it is a number a day. For a '
                    'stock, set "values: levels".',
                )
        self._counters = {
            entry.output: f"sum of {entry.output}"
            for entry in observe.values()
            if entry.values != "levels" and self._is_rate(entry.output)
        }
        self.layout = self._with_counters(layout) if self._counters else layout
        #: The names that `curve` reads.
        self.needs = sorted({*(e.output for e in observe.values()), *self._counters.values()})

    def curve(self, entry: ObserveEntry, outputs: Mapping[str, Value]) -> Value:
        """Gives for each day d the level on it, or the count over (d - 1, d]."""
        name, curve = entry.output, outputs[entry.output]
        if entry.values == "levels":
            return curve
        if counter := self._counters.get(name):
            # A counter has a copy of the rate in each stratum that the rate does not vary over.
            curve = outputs[counter] * self._cells(name) / self._cells(counter)
        elif self._is_per_day(name):
            return curve
        return jnp.diff(curve, prepend=curve[0])

    def warnings(self) -> Iterator[str]:
        """Warns of outputs that are fitted to counts, but may not be numbers of events."""
        for column, entry in self._observe.items():
            name, kind = entry.output, self._names.kind_of(entry.output)
            if entry.values == "levels" or kind.timing in ("flow", "total"):
                continue
            if kind.daily_sum and entry.errors in ("normal", "lognormal"):
                continue
            taken = "its sum over the days" if self._is_per_day(name) else "its change"
            fitted = f'"{column}" is fitted to "{name}", by {taken}, but'
            if self._model.functions:
                yield (
                    f"{fitted} that is right only for a running total. If the step gives each "
                    'day\'s new count, keep its sum in the state too, or set "values: levels".'
                )
            elif kind.timing == "stock":
                yield (
                    f"{fitted} people also leave it, so that is not the number who arrive. Observe "
                    'the flow into it, or set "values: levels". If it only grows, write '
                    f'"kinds: {{{name}: total}}" in the model.'
                )
            elif kind.adds_up is False:
                yield (
                    f"{fitted} it is an intensity, such as a share, and not a number of events. "
                    'Observe a flow or a running total, or set "values: levels".'
                )
            else:
                yield (
                    f"{fitted} the model does not show that this is right. In the model, write "
                    f'"kinds: {{{name}: flow}}" for a number a day, or "total" for a running total.'
                )

    def _is_rate(self, name: str) -> bool:
        kind = self._names.kind_of(name)
        return kind.timing == "flow" and not kind.daily_sum and not self._model.functions

    def _is_rate_or_stock(self, name: str) -> bool:
        """Whether its kind is unknown, but it is a multiple of stocks and so no running total."""
        model, names = self._model, self._names
        if name not in model.derived or names.kind_of(name).timing:
            return False
        parts, waiting = {name}, [name]
        while waiting:
            new = set(names.needs.get(waiting.pop(), ())) - parts
            parts |= new
            waiting += new
        moving = parts & {*model.compartments, *model.counters, *model.flow_names}
        subtracts = any(
            moving & names.roots_of([replace(expression, tree=part.arguments[-1])])
            for expression in map(model.derived.__getitem__, parts & model.derived.keys())
            for part in expression.parts()
            if isinstance(part, Call) and part.function in ("-", "negate")
        )
        timings = {names.kind_of(part).timing for part in moving}
        return timings == {"stock"} and not subtracts

    def _is_per_day(self, name: str) -> bool:
        kind = self._names.kind_of(name)
        if kind.timing:
            return kind.timing == "flow"
        return bool(self._names.roots([name]) & set(self._model.flow_names))

    def _cells(self, name: str) -> int:
        return int(np.prod(shape_of(self.layout.names.strata_of(name), self._model.strata)))

    def _with_counters(self, layout: Layout) -> Layout:
        place = self._model.place
        counters = {
            counter: Counter(Expression("0", 0.0, place), Expression(rate, rate, place))
            for rate, counter in self._counters.items()
        }
        model = replace(
            self._model,
            counters={**self._model.counters, **counters},
            kinds={**self._model.kinds, **dict.fromkeys(counters, "total")},
        )
        return replace(layout, model=model, names=Names(model))
