"""Checks of the sums and means that are taken over strata by default."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ensemble.dynamics.arithmetic import Value, add
from ensemble.dynamics.rates import NUDGE, Rates, slope
from ensemble.dynamics.replacement import flows_read
from ensemble.errors import shorten
from ensemble.language.expressions import Call, Expression, Tree, as_text, call
from ensemble.language.labels import among
from ensemble.language.splitting import OVER_STRATA, as_written
from ensemble.language.values import warning_at
from ensemble.self_check.twins import ROUGH_TOLERANCE, Twins, with_model

_TRIALS = 6


def _several(rates: Rates, name: str) -> list[str]:
    """The stratifications in which this name has more than one value."""
    own = rates.layout.names.strata_of(name)
    return [key for key, labels in rates.model.strata.items() if len(labels) > 1 and key in own]


@np.errstate(all="ignore")
def wrong_sums(twins: Twins, trials: Sequence[Rates]) -> dict[str, str]:
    """For each output or counter whose strata are added up but should not be, a warning."""
    model, names = twins.study.model, twins.study.layout.names
    summed = [v.source for v in twins.unstratified if model.kinds.get(v.source) != "intensity"]
    read = names.roots(x for x in summed if x in model.counters or names.kind_of(x).adds_up)
    found = {}
    for name in (name for name in model.counters if name in read):
        keys = _several(trials[0], name)
        if copied := [
            k for k in keys if any(_is_copied(x, name, k, twins.study.days) for x in trials)
        ]:
            kept = ", ".join(key for key in keys if key not in copied)
            found[name] = warning_at(
                model.counters[name].change.place,
                f"Each stratum of {' and '.join(copied)} has its own {name}, and each reads the "
                f'total of all, so their sum counts it many times. Give the counter "by: [{kept}]" '
                "to share one.",
            )
    for name in summed:
        if (keys := _several(trials[0], name)) and names.kind_of(name).adds_up is False:
            found.setdefault(
                name,
                f"{name} is not a number of people, but outputs, thresholds and triggers take its "
                f'sum over {" and ".join(keys)}. Add "kinds: {{{name}: intensity}}" to the model '
                f'for its mean over the population, or "{name}: amount" if the sum is meant.',
            )
    return found


def _is_copied(rates: Rates, counter: str, key: str, days: int) -> bool:
    """Whether people in either of two strata add the same to the other's counter, at any sizes."""
    model, state = rates.model, rates.trial_states(_TRIALS, days, skewed=True)
    axis, labels, added = model.axis_of(key), model.strata[key], []
    state |= {name: state[name].mean(axis, keepdims=True) for name in model.counters}
    flows = {name: rates.at(state).scope[name] for name in model.flow_names}
    for own, other in ((0, 1), (1, 0)):
        nudge = 1j * NUDGE * among({key: [labels[own]]}, model.strata, model.place)
        more = {name: (state | flows)[name] + nudge for name in (*model.compartments, *flows)}
        scope = rates.at(state | more, sized_as=state).scope
        change = slope(scope.value(model.counters[counter].change))
        added.append(np.broadcast_to(change, (_TRIALS, *model.shape)).take(other, axis))
    return bool(added[0].any() and np.allclose(added[0], added[1], atol=0))


def averaged_ratios(twins: Twins, trials: Sequence[Rates]) -> Iterator[str]:
    """Warn of an intensity whose mean over the population is not the ratio of its totals."""
    study, model = twins.study, twins.study.model
    for output in twins.unstratified:
        name = output.source
        if model.kinds.get(name) != "intensity" or name not in model.derived:
            continue
        if not _several(trials[-1], name) or not (
            ratio := _of_totals(trials[-1], name, study.days)
        ):
            continue
        pooled = f"{name} of the totals"
        derived = {**model.derived, pooled: replace(model.derived[name], tree=ratio)}
        twin = with_model(study, replace(model, derived=derived))
        curves = twins.curves(twin, [replace(output, source=pooled)])
        # On day 0 a ratio is often 0 / 0, which is no measure of its range.
        curves, own = (
            {output.name: x[output.name][:, :, [1, *range(1, len(study.recorded_days))]]}
            for x in (curves, twins.original.curves)
        )
        if moved := twins.describe_difference(
            curves, "as a ratio of the totals", own, tolerance=ROUGH_TOLERANCE
        ):
            yield warning_at(
                model.derived[name].place,
                f"{name} is an intensity, so its strata are averaged by their populations. {moved} "
                f'For that, write "{shorten(as_text(as_written(ratio)))}". If the mean is meant, '
                f'record "total({name} * stratum_size) / N".',
            )


def _of_totals(rates: Rates, name: str, days: int) -> Tree | None:
    """The formula with each amount in it summed over the strata, if that is not its mean."""
    model, names = rates.model, rates.layout.names
    state = rates.trial_states(_TRIALS, days, skewed=True)
    amounts = [x for x in model.parameters if x in model.amounts or names.kinds.counts_in_each(x)]
    twice = {x: 2 * (state | dict(rates.parameters))[x] for x in (*rates.start, *amounts)}
    scope, doubled = rates.at(state).scope, rates.at(state | twice).scope

    @functools.cache
    def pooled(tree: Tree) -> Tree:
        if not names.strata_of(tree):
            return tree
        one, two = (x.value(Expression("", tree, model.place)) for x in (scope, doubled))
        if np.any(one) and np.allclose(two, 2 * one, atol=0):
            return call("total", tree)
        if isinstance(tree, Call) and tree.function not in OVER_STRATA:
            return replace(tree, arguments=tuple(map(pooled, tree.arguments)))
        return pooled(model.derived[str(tree)].tree) if tree in model.derived else tree

    ratio = pooled(name)
    # The mean of a test, such as I / stratum_size > 0.01, is the share of people for whom it holds.
    if names.strata_of(ratio) or np.isin(scope[name], (0, 1)).all():
        return None
    mean = call("/", call("total", call("*", name, "stratum_size")), "N")
    one, other = (scope.value(Expression("", tree, model.place)) for tree in (ratio, mean))
    return None if np.allclose(one, other, rtol=1e-3, atol=0) else ratio


def partial_replacements(twins: Twins, trials: Sequence[Rates]) -> Iterator[str]:
    """Warn of arrivals that replace a flow's people in some strata, and drop the others'."""
    study, model, rates = twins.study, twins.study.model, trials[-1]
    arrivals = [flow for flow in model.flows if flow.source is None]
    for flow in arrivals:
        for key in flow.only if flow.asked and (read := flows_read(study.layout, flow)) else ():
            left_out = ~among({key: flow.only[key]}, model.strata, model.place)
            moment = rates.at(state := rates.trial_states(_TRIALS, study.days))
            departed: dict[str, Value] = {name: moment.scope[name] for name in read}

            def replaced(
                strata: np.ndarray,
                departed: dict[str, Value] = departed,
                state: dict[str, Value] = state,
            ) -> bool:
                more = {name: x + 1j * NUDGE * strata * (x > 0) for name, x in departed.items()}
                moment = rates.at(state | more)
                return bool(np.any(add(slope(moment.people[other]) for other in arrivals)))

            if not replaced(~left_out) or replaced(left_out):
                continue
            assert flow.asked
            everyone = replace(flow.asked, tree=call("total", flow.asked.tree, over=key))
            flows = (replace(f, asked=everyone) if f is flow else f for f in model.flows)
            twin = with_model(study, replace(model, flows=tuple(flows)))
            if moved := twins.describe_difference(twins.curves(twin), "with that of all"):
                yield warning_at(
                    flow.asked.place,
                    f'"{shorten(flow.asked.text)}" differs by {key}, so a flow into some strata '
                    f"gets only their own part. {moved} For that, write "
                    f"total({shorten(flow.asked.text)}, {key}).",
                )
