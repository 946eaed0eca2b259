"""Turns a model's outputs into what is reported each day: a level, or the day's incidence."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.scope import Layout
from ensemble.inference.schema import ObserveEntry
from ensemble.language.expressions import Call, Expression, Tree, call
from ensemble.language.model import Counter
from ensemble.language.names import Names
from ensemble.language.values import shape_of


class Observables:
    """The observed outputs of a model. Run `layout`, and pass its outputs to `curve`.

    `layout` is the study's, with a derived name for each column that observes only the `strata` of
    an indicator, and a counter for each rate that is fitted to counts. The model's own integrator
    then accumulates the rate, through every step and switch of the day.
    """

    def __init__(
        self, layout: Layout, observe: Mapping[str, ObserveEntry], strata: Mapping[str, Tree]
    ) -> None:
        self._observe, self._names, self._model = observe, layout.names, layout.model
        for entry in observe.values():
            if entry.values != "levels" and self._is_rate_or_stock(name := entry.output):
                raise self._model.derived[name].place.error(
                    f'"{name}" is fitted to counts, but may be a number a day or a stock',
                    f'In the model, write "kinds: {{{name}: flow}}" if it is a number a day. For a '
                    'stock, set "values: levels".',
                )
        self._sources = {
            column: f"strata of {column}" if column in strata else entry.output
            for column, entry in observe.items()
        }
        self._counters = {
            source: f"sum of {source}"
            for source, entry in zip(self._sources.values(), observe.values(), strict=True)
            if entry.values != "levels" and self._is_rate(entry.output)
        }
        self.layout = self._extended(layout, strata) if self._counters or strata else layout
        #: The names that `curve` reads.
        self.needs = sorted({*self._sources.values(), *self._counters.values()})

    def curve(self, column: str, outputs: Mapping[str, Value]) -> Value:
        """Gives for each day d the level on it, or the count over (d - 1, d]."""
        entry, source = self._observe[column], self._sources[column]
        curve = outputs[source]
        if entry.values == "levels":
            return curve
        if counter := self._counters.get(source):
            # A counter has a copy of the rate in each stratum that the rate does not vary over.
            curve = outputs[counter] * self._cells(source) / self._cells(counter)
        elif self._is_per_day(entry.output):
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

    def _within(self, name: str, indicator: Tree) -> Tree:
        """Gives an amount's sum over some strata, or an intensity's mean over their people."""
        if self._names.kind_of(name).adds_up is not False:
            return call("*", name, indicator)
        people = call("*", "stratum_size", indicator)
        return call("/", call("total", call("*", name, people)), call("total", people))

    def _extended(self, layout: Layout, strata: Mapping[str, Tree]) -> Layout:
        place = self._model.place
        derived = {
            self._sources[c]: Expression(
                "", self._within(self._observe[c].output, indicator), place
            )
            for c, indicator in strata.items()
        }
        counters = {
            counter: Counter(Expression("0", 0.0, place), Expression(rate, rate, place))
            for rate, counter in self._counters.items()
        }
        model = replace(
            self._model,
            derived={**self._model.derived, **derived},
            counters={**self._model.counters, **counters},
            kinds={**self._model.kinds, **dict.fromkeys(counters, "total")},
        )
        return replace(layout, model=model, names=Names(model))
