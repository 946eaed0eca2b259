"""A twin for strata that a study adds: splitting people who are alike must change no total.

The model's formulas are repeated in each new stratum. So the model is measured twice at the same
trial states, once whole and once split, with equal parameters and free mixing. A line whose totals
differ is suspect. Its mend is found by trying changes to it until they agree.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.arithmetic import Value, divide, sum_over
from ensemble.dynamics.rates import Rates
from ensemble.dynamics.scope import Layout
from ensemble.errors import shorten
from ensemble.language.expressions import Call, Expression, Tree, as_text, call
from ensemble.language.model import Flow, Model
from ensemble.language.names import Names
from ensemble.language.splitting import (
    OVER_STRATA,
    as_written,
    part_name,
    population_parameter,
    shares_name,
)
from ensemble.language.structure import acting_names
from ensemble.language.values import warning_at
from ensemble.self_check.twins import Twins, single_run

_TRIALS, _MOST_LINES, _MOST_CHANGES = 96, 6, 80
_MOST_VALUES = 2**16

#: A flow, or a section of the model with a name in it.
Line = Flow | tuple[str, str]


@dataclass(frozen=True)
class _Reading:
    """A model, and which of its parameters and counters add up over the added strata."""

    model: Model
    amounts: frozenset[str]
    #: Unmarked parameters that a mend would mark as amounts.
    marked: frozenset[str] = frozenset()


class _Mend(NamedTuple):
    reading: _Reading
    expression: Expression
    words: str


def changed_totals(
    twins: Twins, trials: Sequence[Rates], skipped: Collection[str]
) -> Iterator[str]:
    """Warn of each line that makes the split model's totals differ from the whole model's.

    `skipped` are outputs whose sums have had a warning already.
    """
    study = twins.study
    keys = [key for key in study.added_strata if len(study.model.strata[key]) > 1]
    totals = [v for v in twins.unstratified if v.source not in skipped]
    for rates in trials if keys and totals else ():
        lumping = _Lumping(rates, keys, [v.source for v in totals], study.days)
        if not lumping.differing(lumping.first):
            continue
        split, whole = (
            twins.curves(single_run(study, *x), totals) for x in lumping.pair(lumping.first)
        )
        by = " and ".join(keys)
        if moved := twins.describe_difference(whole, f"without {by}", split):
            for expression, mend in lumping.mends():
                yield warning_at(
                    expression.place,
                    f'"{shorten(expression.text)}" is worked out in each stratum of {by} on its '
                    f"own, which changes the totals even if the strata are alike. {moved} {mend}",
                )
            return


class _Lumping:
    """Compares a model that is split by the stratifications `keys` with the same model unsplit."""

    def __init__(self, rates: Rates, keys: list[str], outputs: list[str], days: int) -> None:
        self._rates, self._keys, self._days = rates, keys, days
        model, self._names = rates.model, rates.layout.names
        self._axes = [model.axis_of(key) for key in keys]
        self._shares = {}
        for axis in self._axes:
            others = [a for a in range(-len(model.shape), 0) if a != axis]
            sizes = np.nan_to_num(sum_over(rates.sizes, model.shape, others), posinf=0)
            sizes = sizes + 1e-6 * (sizes.sum() or 1)
            self._shares[axis] = sizes / sizes.sum()
        read = [*model.drivers(), *(Expression("", name, model.place) for name in outputs)]
        acting = acting_names(model, self._names, read)
        self._outputs = [name for name in outputs if name in model.derived]
        self._counters = [name for name in model.counters if name in acting]

        # Dimensions suggest what adds up. Where the other reading fits better, that is taken.
        marked = {*model.amounts, *map(shares_name, model.amounts), *self._names.spread_roots}
        by_stratum = [name for name, p in model.parameters.items() if p.by.intersection(keys)]
        amounts = {n for n in by_stratum if n in marked or self._names.kinds.counts_in_each(n)}
        amounts |= {n for n in self._counters if self._names.kind_of(n).adds_up is not False}
        contacts = tuple(c for c in model.contacts if c.over not in keys)
        self.first = _Reading(replace(model, contacts=contacts), frozenset(amounts))
        for name in [*(n for n in by_stratum if n not in marked), *self._counters]:
            if not (before := self.differing(self.first)):
                break
            other = replace(self.first, amounts=self.first.amounts ^ {name})
            is_summed = name in outputs and name not in model.kinds
            if not is_summed and set(self.differing(other)) < set(before):
                self.first = other

    def _split(self, value: Value, axes: Sequence[int]) -> Value:
        for axis in axes:
            value = value * self._shares[axis]
        return value

    def _own_axes(self, name: str) -> list[int]:
        own = self._names.strata_of(name)
        return [axis for key, axis in zip(self._keys, self._axes, strict=True) if key in own]

    def pair(self, reading: _Reading) -> list[tuple[Model, dict[str, Value]]]:
        """Return the split model and the whole one, each with its parameters."""
        model, split, whole = reading.model, {}, {}
        for name, value in self._rates.parameters.items():
            axes, adds_up = tuple(self._own_axes(name)), name in reading.amounts
            whole[name] = (np.sum if adds_up else np.max)(value, axes, keepdims=True)
            even = self._split(whole[name], axes) if adds_up else whole[name] * np.ones_like(value)
            lacking = [axis for axis in self._axes if axis not in axes and name in reading.marked]
            split[name] = self._split(even, lacking)
        strata = {k: x[:1] if k in self._keys else x for k, x in model.strata.items()}
        return [(model, split), (replace(model, strata=strata), whole)]

    def differing(self, reading: _Reading) -> list[Line]:
        """Return the lines whose totals differ between the two models at any trial state."""
        split, whole = (
            Rates(Layout(model, Names(model), self._rates.layout.stages), values)
            for model, values in self.pair(reading)
        )
        count = int(np.clip(_MOST_VALUES // np.size(split.sizes), 8, _TRIALS))
        state = whole.trial_states(count, self._days, skewed=True)
        parts = {
            name: self._split(x, self._own_axes(name))
            if name in split.model.compartments or name in reading.amounts
            else x * np.ones(split.shape_of(name))
            for name, x in state.items()
        }
        one, other = (
            self._totals(*x, reading) for x in ((split, parts | {"t": state["t"]}), (whole, state))
        )
        return [
            line
            for line, a, b in zip(self._lines(self.first.model), one, other, strict=True)
            if np.any(np.abs(a - b) > 1e-3 * (np.abs(a) + np.abs(b)) + 1e-12 * np.max(np.abs(a)))
        ]

    def _lines(self, model: Model) -> list[Line]:
        starts = [("initial", name) for name in (*model.compartments, *self._counters)]
        changes = [("change", name) for name in self._counters]
        return [*starts, *model.movements, *changes, *(("output", n) for n in self._outputs)]

    def _totals(self, rates: Rates, state: dict[str, Value], reading: _Reading) -> Iterator[Value]:
        model, moment = rates.model, rates.at(state)
        for line in self._lines(model):
            if isinstance(line, Flow):
                yield sum_over(moment.people[line], model.shape, self._axes)
                continue
            what, name = line
            if what == "change":
                value = moment.scope.value(model.counters[name].change)
            else:
                value = rates.start[name] if what == "initial" else moment.scope[name]
            axes = self._own_axes(name)
            if model.kinds.get(name) == "intensity" or (
                what != "output" and name in model.counters and name not in reading.amounts
            ):
                sizes = moment.scope["stratum_size"]
                yield divide(*(sum_over(x, model.shape, axes) for x in (value * sizes, sizes)))
            else:
                yield sum_over(value, model.shape, axes)

    def mends(self) -> Iterator[tuple[Expression, str]]:
        """Yield each line to change, with how. Each is applied before the next is sought."""
        reading, beyond_help = self.first, []
        for _ in range(_MOST_LINES):
            differing = self.differing(reading)
            if not (line := next((x for x in differing if x not in beyond_help), None)):
                return
            changes = zip(range(_MOST_CHANGES), self._changes(reading, line), strict=False)
            mended = (
                x for _, x in changes if set(self.differing(x.reading)) <= set(differing) - {line}
            )
            if mend := next(mended, None):
                reading = mend.reading
                yield mend.expression, mend.words
            else:
                beyond_help.append(line)
                yield (
                    self._expressions(reading.model, line)[0],
                    "Write total(x) for the people of all strata, and mark each number of people "
                    'with "kinds: {NAME: amount}".',
                )

    def _expressions(self, model: Model, line: Line) -> list[Expression]:
        if isinstance(line, Flow):
            flow = model.movements[self.first.model.movements.index(line)]
            mean = model.dwells[str(flow.source)].arguments.values() if flow.ends_dwell else []
            return [*flow.expressions, *mean]
        what, name = line
        if what == "output":
            return [model.derived[name]]
        return [getattr(model.counters.get(name) or model.compartments[name], what)]

    def _changes(self, reading: _Reading, line: Line) -> Iterator[_Mend]:
        """Yield changes that might mend this line, the smallest first."""
        model, names = reading.model, Names(reading.model)
        own = self._expressions(model, line)
        read = names.reached_from(own)
        unmarked = [
            name
            for name, parameter in model.parameters.items()
            if names.kinds.counts_in_each(name)
            and name not in {*model.amounts, *names.spread_roots, *model.internal, *reading.marked}
            and set(self._keys) - parameter.by
        ]
        wanted = [name for name in unmarked if name in read]
        for chosen in [*([name] for name in wanted), wanted] if wanted else ():
            marks = ", ".join(f"{name}: amount" for name in chosen)
            words = f'Add "kinds: {{{marks}}}" to the model, or give a value for each stratum.'
            yield _Mend(replace(reading, marked=reading.marked | set(chosen)), own[0], words)
        derived = [model.derived[n] for n in read if n in model.derived and n not in model.internal]
        is_initial = not isinstance(line, Flow) and line[0] == "initial"
        source = line.source if isinstance(line, Flow) else None
        for expression in [*reversed(derived), *own]:
            for tree in self._rewritings(expression.tree, names, is_initial, source):
                changed = model.with_tree(expression, tree)
                words = f'Write "{as_text(as_written(tree))}".'
                if self._over:
                    words += f' For that, list {self._over} under the model\'s "strata" too.'
                yield _Mend(replace(reading, model=changed), expression, words)

    @property
    def _over(self) -> str | None:
        """The one stratification that a mend must sum over, where the model has its own too."""
        return self._keys[0] if self._rates.model.strata.keys() - set(self._keys) else None

    def _rewritings(
        self, tree: Tree, names: Names, is_initial: bool, source: str | None
    ) -> Iterator[Tree]:
        model = self._rates.model
        leaves = list(dict.fromkeys(_leaves(tree)))
        local = [
            x
            for x in leaves
            if isinstance(x, str) and not is_initial and names.strata_of(x).intersection(self._keys)
        ]
        for chosen in [
            *([x] for x in local if x != source),
            [x for x in local if x != source],
            local,
        ]:
            if chosen:
                yield _replaced(tree, {x: call("total", x, over=self._over) for x in chosen})
        if "N" in leaves:
            yield _replaced(tree, {"N": "stratum_size"})
        weights: Tree = "stratum_size"
        if is_initial:
            population = str(population_parameter(model, names))
            known = [
                x
                for x in (part_name(population), population)
                if x in (*model.derived, *model.parameters)
            ]
            weights = known[0] if known else 1.0
        for number in (x for x in leaves if isinstance(x, float) and x):
            yield _replaced(tree, {number: call("spread", number, weights)})
        yield call("spread", tree, weights)


def _leaves(tree: Tree) -> Iterator[str | float]:
    """The names and numbers that stand for one stratum's value."""
    if not isinstance(tree, Call):
        yield tree
    elif tree.function not in (*OVER_STRATA, "among", "same"):
        for argument in tree.arguments:
            yield from _leaves(argument)


def _replaced(tree: Tree, new: dict[str | float, Tree]) -> Tree:
    if not isinstance(tree, Call):
        return new.get(tree, tree)
    if tree.function in (*OVER_STRATA, "among", "same"):
        return tree
    return replace(tree, arguments=tuple(_replaced(x, new) for x in tree.arguments))
