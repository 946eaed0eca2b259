"""Checks that an amount which is split over strata loses no part, and needs no other split."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ensemble.dynamics.rates import NUDGE, Rates, slope
from ensemble.dynamics.scope import Scope
from ensemble.errors import shorten
from ensemble.language.expressions import Call, Expression, Tree, as_text, call, product_of
from ensemble.language.model import Flow
from ensemble.language.splitting import (
    as_written,
    factors,
    part_name,
    population_parameter,
    shares_name,
)
from ensemble.language.structure import roots_of_tree
from ensemble.language.values import warning_at
from ensemble.self_check.twins import Twins, with_model
from ensemble.study.study import Study

_CELLS_TRIED = 64


def split_warnings(twins: Twins, trials: Sequence[Rates]) -> Iterator[str]:
    """Warn of amounts that lose a part, and of a population whose equal split matters."""
    study, model = twins.study, twins.study.model
    population = population_parameter(model, study.layout.names)
    lost = {
        amount: next(filter(None, (_lost(study, x, amount, part, population) for x in trials)), "")
        for amount in model.amounts
        for part in [part_name(amount)]
        if part in model.derived
    }
    warnings = {text.partition(" ")[0]: text for text in reversed(lost.values()) if text}
    yield from warnings.values()
    if population in lost and not lost[population]:
        yield from _equal_parts(twins, population)


def _equal_parts(twins: Twins, population: str) -> Iterator[str]:
    study, model, part = twins.study, twins.study.model, part_name(population)
    given = [model.parameters.get(name) for name in (population, shares_name(population))]
    equal = [
        key
        for key, labels in model.strata.items()
        if len(labels) > 1 and not any(key in parameter.by for parameter in given if parameter)
    ]
    mend = f'For other sizes, give {population} for each stratum under "strata".'
    if added := [key for key in equal if key in study.added_strata]:
        yield f"The population is split equally by {' and '.join(added)}. {mend}"
    used = part in study.layout.names.reached_from([*model.initials, *model.drivers()])
    for key in (key for key in equal if used and key not in added):
        split = model.derived[part]
        assert isinstance(split.tree, Call)
        first = Call("among", (1.0,), key, labels=model.strata[key][:1])
        weights = call("*", split.tree.arguments[1], call("+", 1.0, first))
        uneven = replace(split, tree=call("spread", population, weights))
        twin = with_model(study, replace(model, derived={**model.derived, part: uneven}))
        otherwise = f"if {model.strata[key][0]} has twice the others' part"
        if moved := twins.describe_difference(twins.curves(twin, twins.unstratified), otherwise):
            yield warning_at(
                split.place,
                f"{population} is split equally by {key}. {moved} {mend} Where it stands for "
                f"everyone, write total({population}).",
            )


@np.errstate(all="ignore")
def _lost(study: Study, rates: Rates, amount: str, part: str, population: str | None) -> str:
    """Return a warning if the initial values and flows lose part of an amount, or else nothing."""
    model, names = study.model, study.layout.names
    starts = [
        c.initial for c in model.compartments.values() if part in names.reached_from([c.initial])
    ]
    flows = [
        f for f in model.flows if f.asked and not f.supply and part in names.reached_from([f.asked])
    ]
    uses = [*starts, *(flow.asked for flow in flows if flow.asked)]
    parts = np.broadcast_to(Scope(rates.layout, rates.parameters)[part], model.shape)
    if not uses or not 0 < parts.sum() < math.inf:
        return ""
    # Each trial raises the parts in some way: all, each as if it were not split, or one alone.
    axes = [(axis,) for axis in range(parts.ndim)] + [tuple(range(parts.ndim))]
    unsplit = [parts.sum(axis, keepdims=True) * np.ones(parts.shape) for axis in axes]
    cells = np.random.default_rng(0).permutation(np.flatnonzero(parts))[:_CELLS_TRIED]
    alone = [(np.arange(parts.size) == cell).reshape(parts.shape) * parts.sum() for cell in cells]
    raised = parts + 1j * NUDGE * np.array([parts, *unsplit, *alone]) / parts.sum()

    state = {name: x[:, None] for name, x in rates.trial_states(4, study.days, skewed=True).items()}
    state |= {
        name: (state[name] / state[name].max() + 1) * np.max(rates.everyone)
        for name in model.compartments
    }
    moment = rates.at(state | {part: raised})
    found = [moment.scope.value(e) for e in starts] + [moment.size(flow) for flow in flows]
    shape = 4, len(raised), *model.shape
    # (use, trial): the people who are placed for each one of the amount.
    placed = np.array(
        [np.broadcast_to(slope(x), shape).reshape(4, len(raised), -1).sum(-1) for x in found]
    )
    placed = placed[:, np.abs(placed[..., 0]).sum(0).argmax()]

    if np.abs(placed[:, 0]).max() < 1e-6:  # It only weighs the parts of another amount.
        return ""
    is_population = amount == population and bool(starts)
    counted = placed[: len(starts)] if is_population else placed.clip(min=0)
    kept, as_if_unsplit, by_cell = np.split(counted.sum(0), [1, 1 + len(unsplit)])
    uneven = np.ptp(by_cell) > 1e-6
    if by_cell.any() and not by_cell.all():
        share = np.average(by_cell > 0, weights=parts.flat[cells])
    elif math.isclose(kept[0], 1, rel_tol=1e-3):
        return ""
    elif (uneven or is_population) and np.isclose(as_if_unsplit, 1).any():
        share = kept[0]  # The model's own formula shares it out, and so it is split twice.
    elif uneven and is_population and shares_name(amount) not in model.parameters:
        share = kept[0]
    else:
        return ""
    blamed = int((np.ptp(placed[:, 1 + len(unsplit) :], axis=1) + 1e-9 * placed[:, 0]).argmax())
    expression, flow = uses[blamed], flows[blamed - len(starts)] if blamed >= len(starts) else None
    return warning_at(
        expression.place,
        f'{amount} is split over all strata before "{shorten(expression.text)}" is worked out, so '
        f"{share:.0%} of it is used. {_mend(study, expression, amount, flow)}",
    )


def _mend(study: Study, expression: Expression, amount: str, flow: Flow | None) -> str:
    model, names = study.model, study.layout.names

    def inlined(tree: Tree) -> list[tuple[Tree, bool]]:
        """The factors of a product, each with whether it divides, looking through derived names."""
        if isinstance(tree, str) and tree in model.derived and tree not in model.internal:
            inner = inlined(model.derived[tree].tree)
            return inner if len(inner) > 1 and amount in names.roots([tree]) else [(tree, False)]
        if isinstance(tree, Call) and tree.function == "if" and 0.0 in tree.arguments[1:]:
            test, yes, no = tree.arguments
            return (
                [(call("not", test), False), *inlined(no)]
                if yes == 0
                else [(test, False), *inlined(yes)]
            )
        above, below = factors(tree)
        if len(above) + len(below) == 1:
            return [(tree, False)]
        return [x for one in above for x in inlined(one)] + [(x, True) for x in below]

    whole: list[tuple[Tree, bool]] = []
    weights: list[tuple[Tree, bool]] = []
    for factor, divides in inlined(expression.tree):
        holds_it = amount in roots_of_tree(factor, model, names) and not divides
        (whole if holds_it or not (divides or names.strata_of(factor)) else weights).append(
            (factor, divides)
        )
    if weights:
        spread = as_text(as_written(call("spread", product_of(whole), product_of(weights))))
        return f'To place all of it, write "{shorten(spread)}".'
    if flow and flow.move:
        return f'Name the strata that people move from, with "only: {{{flow.move.over}: ...}}".'
    return (
        f"To place all of it, write spread({amount}, WEIGHTS), with the strata's shares as weights."
    )
