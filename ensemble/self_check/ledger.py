"""The ledger of what a step clips, rounds or drops, and of whether an output moves because of it.

    entry                              counted as                       its twin
    a negative rate, number or share   steps in which it is below 0     runs backwards, or as |x|
    shares that add up past 1          steps in which they do           drops the first share
    people_per_day past its source     the share of the source it asks  needs none
    a peak between two days            the highest value at any step    needs none
    a stay rounded to whole days       the change in its mean and sd    a chain of stages
    a stay that 1 - exp() lengthens    is always compared               linear probabilities
    a step that chance made coarser    is always compared               RK4

The last four are judged in `approximations.py`. A rate that would empty its source is counted in
every draw of a job, in `results/cautions.py`.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.exits import exits_of
from ensemble.dynamics.flows import is_hazard
from ensemble.errors import InputError, shorten
from ensemble.language.checks import check_model
from ensemble.language.expressions import Call, Expression, call, sum_of
from ensemble.language.flow_reading import both_ways, can_be_signed
from ensemble.language.model import Flow, Model
from ensemble.language.values import warning_at
from ensemble.results.cautions import CAPPED, capped_rates
from ensemble.results.measurement import Variable, is_known_between_days
from ensemble.self_check.reruns import Watched
from ensemble.self_check.twins import (
    Twins,
    with_model,
)
from ensemble.study.study import Study
from ensemble.study.trial_parameters import trial_rates

_ROUNDING = 1e-9


class Clip(NamedTuple):
    """`test` is 1 in the strata where `expression` is out of its range."""

    expression: Expression
    test: Expression
    is_sum_of_shares: bool = False


def clips_of(study: Study) -> list[Clip]:
    """List the values that the step may clip.

    Those that parameters alone decide are left out, since reading the study has checked them.
    """
    model, names = study.model, study.layout.names
    means = [d.arguments["mean"] for d in model.dwells.values() if d.kind == "erlang"]
    sizes = [e for flow in model.movements for e in flow.expressions]

    def counted(expression: Expression, test: Call) -> Expression:
        return replace(expression, tree=test, text=f"{expression.place.keys} {test.function}")

    found = [
        Clip(e, counted(e, call("<", e.tree, -_ROUNDING)))
        for e in [*sizes, *means, *model.capacity.pools.values()]
    ]
    for name in model.dwells:
        cares: list[str | None] = [*model.capacity.cares(name)]
        for care in cares or [None]:
            shares = [
                f.shares.get(None) or f.shares[care]
                for f in exits_of(model, name)
                if f.shares and not f.only
            ]
            if shares:
                over = call(">", sum_of(share.tree for share in shares), 1 + 1e-6)
                found.append(Clip(shares[0], counted(shares[0], over), is_sum_of_shares=True))
    for event in model.events:
        assert event.rate
        matrix = event.move.matrix if event.move else None
        most = 1.0 if matrix is None else 1 / max(matrix.sum(1).max(), _ROUNDING)
        over = call(">", event.rate.tree, float(most) + 1e-6)
        found.append(Clip(event.rate, counted(event.rate, over), is_sum_of_shares=True))
    changing = (x for x in found if names.roots(x.test.names) - model.parameters.keys())
    return list({clip.test: clip for clip in changing}.values())


def _shares_asked(study: Study) -> dict[Flow, Expression]:
    """For each `people_per_day`, the share of its source that an Euler step asks for, if over 1.

    With RK4, the check of the step finds such a flow.
    """
    model, shares = study.model, {}
    for flow in model.flows if model.integrator == "euler" else ():
        if (
            flow.asked
            and flow.source
            and not (flow.supply or flow.fuzzy or is_hazard(study.layout, flow))
        ):
            share = call("/", call("/", flow.asked.tree, float(model.steps_per_day)), flow.source)
            over = call("if", call("and", flow.source, call(">", share, CAPPED)), share, 0.0)
            shares[flow] = replace(flow.asked, tree=over)
    return shares


def overdrawn(twins: Twins) -> Iterator[str]:
    """Warn of a rate that is written as people a day, and is capped as a rate would be.

    A set number, such as doses, may run out of people. It is told from a rate by not doubling
    when a nearly empty source does.
    """
    study = twins.study
    for flow, share in _shares_asked(study).items():
        asked = twins.original.highs[share][1].max(0)
        if not (asked > 0).any():
            continue
        for rates in trial_rates(study):
            state, source = rates.trial_states(12, study.days), str(flow.source)
            few, twice = (
                rates.at(state | {source: state[source] * x}).size(flow) for x in (1e-9, 2e-9)
            )
            if np.any(few) and np.allclose(twice, 2 * few, 1e-3, 0):
                draws = (
                    f"{(asked > 0).sum()} of {len(asked)} trial draws"
                    if len(asked) > 1
                    else "the run"
                )
                yield warning_at(share.place, capped_rates(study, draws, asked.max()))
                break


def watched_by_ledger(study: Study, series: Sequence[Variable]) -> Watched:
    """List the expressions and outputs whose highest values the trial runs must record."""
    model = study.model
    if model.functions:
        return []

    def is_costly(output: str) -> bool:
        """Whether it needs an eigenvalue, which is too slow to work out at every step."""
        read = [output, *study.layout.names.reached_from([Expression("", output, model.place)])]
        parts = (x for name in read if name in model.derived for x in model.derived[name].parts())
        return any(isinstance(x, Call) and x.function == "dominant" and not x.labels for x in parts)

    measured = {*study.outputs, *(threshold.output for threshold in study.thresholds.values())}
    stepped = model.steps_per_day > 1 or model.integrator == "rk4"
    outputs = dict.fromkeys(v.source for v in series if stepped and v.source in measured)
    peaked = [x for x in outputs if is_known_between_days(study, x) and not is_costly(x)]
    return [*(clip.test for clip in clips_of(study)), *_shares_asked(study).values(), *peaked]


def clipped(twins: Twins) -> Iterator[str]:
    """Warn of each value that left its range in a trial run, if an output depends on the clip."""
    study = twins.study
    for clip in clips_of(study):
        draws = twins.original.highs[clip.test][1].max(0) > 0
        if not draws.any():
            continue
        expression = clip.expression
        text, signed = shorten(expression.text), _signed(study.model, expression)
        if clip.is_sum_of_shares:
            cause = "the share of those who leave is more than 1 in all, and is scaled down"
            mend = "Keep it within 1, for example with min(1, ...)."
            dropped = call("if", clip.test.tree, 0.0, expression.tree)
            twin = study.model.with_tree(expression, dropped)
        else:
            cause = f'"{text}" turns negative, and is taken as 0'
            returning = _returning(study.model, expression)
            backwards = 'If the flow should run backwards, add "signed: true". ' if signed else ""
            backwards += "If people should move back, add a flow for that. " if returning else ""
            mend = f"{_percentage(study, expression)}{backwards}For 0, write max(0, {text})."
            twin = (
                signed
                or returning
                or study.model.with_tree(expression, call("abs", expression.tree))
            )
        otherwise = "if it runs backwards" if twin is signed else "if that is handled otherwise"
        if moved := twins.describe_difference(twins.curves(with_model(study, twin)), otherwise):
            where = f"In {draws.sum()} of {len(draws)} trial draws, " * (len(draws) > 1)
            cause = f"{where}{cause}" if where else cause[0].upper() + cause[1:]
            yield warning_at(expression.place, f"{cause}. {moved} {mend}")


def _percentage(study: Study, expression: Expression) -> str:
    """Names a parameter, if a hundredth of it would keep the expression from going negative."""
    for rates in trial_rates(study):
        state = rates.trial_states(12, study.days)
        for name in sorted(study.layout.names.roots(expression.names) & rates.parameters.keys()):
            given = rates.parameters[name]
            scopes = (rates.at(state | {name: x}).scope for x in (given, given / 100))
            before, after = (scope.value(expression) < 0 for scope in scopes)
            if 1 < (most := np.max(given)) <= 100 and np.any(before) and not np.any(after):
                return f"If {name} = {most:g} is a percentage, write {most / 100:g}. "
    return ""


def _returning(model: Model, size: Expression) -> Model | None:
    """For a move to one label, return the model in which the negative part arrives in its source.

    Turning the sign would show nothing where the source is empty.
    """
    arrivals = []
    for flow in model.flows:
        if flow.asked and flow.asked.place == size.place and flow.move and not flow.supply:
            if flow.move.to not in (labels := model.strata[flow.move.over]):
                return None
            only = {flow.move.over: [x for x in labels if x != flow.move.to], **flow.only}
            back = replace(size, tree=call("negate", size.tree))
            arrivals.append(Flow(None, None, flow.source, flow.place, asked=back, only=only))
    return replace(model, flows=(*model.flows, *arrivals)) if arrivals else None


def _signed(model: Model, size: Expression) -> Model | None:
    """Return the model in which the flows of this size are signed, or None if they cannot be."""

    def is_own(flow: Flow) -> bool:
        return flow.size is not None and flow.size.place == size.place and can_be_signed(flow)

    halves = (x for flow in model.flows for x in (both_ways(flow) if is_own(flow) else [flow]))
    signed = replace(model, flows=tuple(halves))
    with suppress(InputError):
        check_model(signed)
        return signed if any(map(is_own, model.flows)) else None
    return None
