"""Checks of a model against sample values of its parameters, in NumPy, before any run.

Each value has a first axis of samples, or is shared by all of them.
"""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ensemble.dynamics import delays, flows
from ensemble.dynamics.arithmetic import Value, add
from ensemble.dynamics.exits import exits_of, stated_shares
from ensemble.dynamics.scope import Layout, Scope
from ensemble.inputs.place import Place
from ensemble.language.checks import check_state_size
from ensemble.language.expressions import Expression
from ensemble.language.model import Dwell, Flow, Model
from ensemble.language.names import Names
from ensemble.language.reading import MAX_STEPS_PER_DAY
from ensemble.language.structure import decay_rate

_SLACK = 1e-9


class Feasibility:
    """Checks that sample values of the parameters give a valid model.

    Args:
        places: Where the user set each parameter, so that an error can point there.
    """

    def __init__(
        self, layout: Layout, values: Mapping[str, Value], places: Mapping[str, Place]
    ) -> None:
        self._model, self._names = layout.model, layout.names
        self._scope, self._values, self._places = (
            Scope(layout, values, batched=True),
            values,
            places,
        )

    def stages(self) -> dict[str, float]:
        """The stages that each dwell time needs for these values."""
        counts = {}
        for name, dwell in self._model.dwells.items():
            arguments = {
                key: self._scope.value(expression)
                for key, expression in dwell.arguments.items()
                if self._can_evaluate([expression])
            }
            self._check_dwell(name, dwell, arguments)
            counts[name] = delays.stage_count(dwell, arguments, self._model.steps_per_day)
        return counts

    def check(self) -> None:
        model = self._model
        for name, compartment in model.compartments.items():
            people = self._scope.value(compartment.initial)
            valid = np.isfinite(people) & (people >= -_SLACK)
            self._require(valid, [compartment.initial], f'"{name}" starts with {{}} people', people)
        sizes = [e for flow in model.movements for e in flow.expressions]
        for expression in [*sizes, *model.capacity.pools.values()]:
            if self._can_evaluate([expression]):
                value = self._scope.value(expression)
                cause = f'"{expression.text}" is {{}}, but must not be negative'
                self._require(~(value < -_SLACK), [expression], cause, value)
        for name in model.dwells:
            self._check_shares(name)
        for flow in model.movements:
            self._check_fractions(flow)

    def _check_fractions(self, flow: Flow) -> None:
        share = flow.rate if flow.schedule else flow.supply and flow.supply.coverage
        if share and self._can_evaluate([share]):
            value = flows.rate_of(self._scope, flow) if flow.rate else self._scope.value(share)
            cause = "this share is {}, but must be at most 1"
            self._require(~(value > 1 + _SLACK), [share], cause, value, "Write 80% as 0.8.")
        if flow.schedule and (every := flow.schedule.every):
            days = self._scope.value(every)
            cause = "this event comes every {} days"
            self._require(days >= 1, [every], cause, days, "For less than a day, use a flow.")
        for day in flow.schedule.days if flow.schedule and not flow.schedule.every else ():
            value = self._scope.value(day)
            self._require(value >= 0, [day], "this event is on day {}, before the run", value)

    def has_whole_people(self) -> bool:
        """Whether the initial state counts people, as a stochastic model needs.

        It does not if it is in proportions, or if the first cases are under half a person.
        """
        model = self._model
        starts = [self._scope.value(c.initial) for c in model.compartments.values()]
        people = np.array(np.broadcast_arrays(*starts, np.ones((1, *model.shape)))[:-1])
        people = people.reshape(*people.shape[:2], -1)
        totals = people.sum(2)
        in_shares = (people.sum(0) <= 1 + 1e-3).all() and (totals != np.round(totals)).any()
        others = totals.sum(0) - totals.max(0)
        return not (in_shares or 0 < others.max() < 0.5)

    def check_step(self) -> None:
        """Refuse rates that would empty a compartment in less than a step."""
        per_day = self._model.steps_per_day
        for name, rate, expressions in self._rates(capped_only=True):
            fastest = float(np.nanmax(rate, initial=0))
            mend = "Keep the parameter away from there, with min or max."
            what = "the content of" if name in self._model.counters else "a stage of"
            if fastest <= MAX_STEPS_PER_DAY:
                needed = math.ceil(fastest - _SLACK)
                mend = f'Set "step: 1/{needed}", or keep the parameter away from there.'
            self._require(
                ~(rate > per_day + _SLACK),
                expressions,
                f'{what} "{name}" lasts {{}} days, less than the step of {1 / per_day:g}',
                1 / np.maximum(rate, _SLACK),
                mend,
            )

    def fastest_rate(self) -> float:
        return max((float(np.nanmax(rate, initial=0)) for _, rate, _ in self._rates()), default=0)

    def _rates(self, capped_only: bool = False) -> Iterator[tuple[str, Value, list[Expression]]]:
        """Yield each stock's name, its rate of outflow, and the expressions behind that rate.

        `capped_only` leaves out the hazards of exponential probabilities, which can have any size.
        """
        hazards = not (capped_only and self._model.exponential)
        for name, compartment in self._model.compartments.items():
            leaving = [flow for flow in self._model.flows if flow.source == name and hazards]
            rated = {f: f.rate for f in leaving if f.rate and self._can_evaluate([f.rate])}
            expressions = list(rated.values())
            rate = np.asarray(add(flows.rate_of(self._scope, flow) for flow in rated))
            dwell = compartment.dwell
            if (
                dwell
                and (dwell.kind == "fixed" or (dwell.kind == "erlang" and hazards))
                and self._can_evaluate(dwell.arguments.values())
            ):
                arguments = self._scope.dwell_arguments(name)
                expressions += dwell.arguments.values()
                if dwell.kind == "erlang":
                    rate = rate + arguments["order"] / arguments["mean"]
                else:
                    rate = np.maximum(rate, 1 / arguments["fixed"])
            yield name, rate, expressions
        for name in self._model.counters:
            decay = decay_rate(name, self._model, self._names)
            if decay and self._can_evaluate([decay]):
                yield name, np.asarray(self._scope.value(decay)), [decay]

    def _check_dwell(self, name: str, dwell: Dwell, arguments: Mapping[str, Value]) -> None:
        for key, value in arguments.items():
            if dwell.kind == "table":
                valid, rule = (value >= 0) & (value <= 1), "a probability"
            elif key in ("order", "shortest", "longest"):
                valid, rule = (value >= 1) & (value == np.round(value)), "a whole number from 1"
            else:
                valid, rule = value > 0, "above 0"
            cause = f'the dwell time of "{name}" has {key}: {{}}, which must be {rule}'
            self._require(valid, [dwell.arguments[key]], cause, value)
        expressions = dwell.arguments.values()
        if dwell.kind == "table":
            total = add(arguments.values())
            cause = f'the probabilities of the stays in "{name}" add up to {{}}, not 1'
            self._require(np.abs(total - 1) < 1e-3, expressions, cause, total)
        if dwell.kind == "uniform":
            shortest = arguments["shortest"]
            cause = f'the shortest stay in "{name}", {{}} days, is above the longest'
            self._require(shortest <= arguments["longest"], expressions, cause, shortest)

    def _check_shares(self, name: str) -> None:
        exits = exits_of(self._model, name)
        expressions = [expression for flow in exits for expression in flow.expressions]
        has_rest = any(not flow.shares for flow in exits)
        if not self._can_evaluate(expressions):
            if not has_rest:
                raise exits[-1].place.error(
                    f'the shares of those leaving "{name}" change during a run',
                    "Leave one flow without a share, to take the rest.",
                )
            return
        for care in self._model.capacity.cares(name) or [None]:  # type: ignore[list-item]
            total = np.asarray(add(stated_shares(self._scope, exits, care)))
            cause = f'the shares of those leaving "{name}" add up to {{}}'
            self._require(
                ~(total > 1 + 1e-6), expressions, cause, total, "Keep their sum within 1."
            )
            mend = "Make them add up to 1, or leave one flow without a share to take the rest."
            self._require(has_rest | ~(total < 1 - 1e-6), expressions, cause, total, mend)

    def _can_evaluate(self, expressions: Iterable[Expression]) -> bool:
        """Whether the sample values alone are enough to evaluate the expressions."""
        return self._names.roots_of(expressions) <= self._values.keys()

    def _require(
        self,
        valid: Value,
        expressions: Iterable[Expression],
        cause: str,
        shown: Value,
        mend: str = "Change the values, or narrow their distributions with min and max.",
    ) -> None:
        """Raise an error for the first invalid sample, with `shown` in place of {} in `cause`."""
        if np.all(valid):
            return
        valid, expressions = np.asarray(valid), list(expressions)
        first = np.unravel_index(np.argmin(valid), valid.shape)

        def there(value: Value) -> str:
            shape = np.broadcast_shapes(np.shape(value), valid.shape)
            number = np.broadcast_to(value, shape)[(0,) * (len(shape) - len(first)) + first]
            # A value that is refused for not being whole must not look whole.
            digits = 10 if "whole" in cause else 4
            return f"{number:.{digits}g}"

        involved = sorted(self._names.roots_of(expressions))
        when = ", ".join(f"{name} = {there(self._values[name])}" for name in involved)
        blamed = [self._places[name] for name in involved if name in self._places]
        cause = cause.replace("{}", there(shown)) + (f", when {when}" if when else "")
        raise (blamed[0] if blamed else expressions[0].place).error(cause, mend)


@np.errstate(all="ignore")  # What overflows is refused by name.
def build_layout(
    model: Model,
    samples: Iterable[tuple[Mapping[str, Value], Mapping[str, Place]]],
    stochastic: bool = False,
) -> Layout:
    """A layout with room for the longest delays in any of the samples."""
    bare = Layout(model, Names(model), {}, stochastic)
    needs = [Feasibility(bare, *sample).stages() for sample in samples]
    stages = {name: max(need[name] for need in needs) for name in model.dwells}
    rows = sum(stages.get(name, 1) for name in model.compartments) + len(model.counters)
    longest = max(stages, key=stages.__getitem__, default=None)
    place = model.dwells[longest].place if longest else model.place
    check_state_size(int(np.fmin(rows, 1e12)) * math.prod(model.shape), place)
    return Layout(model, bare.names, {name: int(n) for name, n in stages.items()}, stochastic)
