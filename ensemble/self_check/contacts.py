"""Checks of who meets whom in a stratified model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ensemble.dynamics.rates import NUDGE, Rates, slope
from ensemble.errors import shorten
from ensemble.language.expressions import Call
from ensemble.language.labels import among
from ensemble.language.model import Flow
from ensemble.language.splitting import population_parameter, shares_name
from ensemble.language.values import warning_at
from ensemble.study.population.contacts import holds_shares
from ensemble.study.reproduction import studied_infection
from ensemble.study.study import Study


def contact_warnings(study: Study, trials: Sequence[Rates]) -> Iterator[str]:
    model = study.model
    if not model.contacts or max(model.shape) == 1:
        return
    parts = (part for e in model.expressions() for part in e.parts())
    if not any(isinstance(part, Call) and part.function == "mix" for part in parts):
        yield "The model never calls mix(x), so contacts have no effect on who is infected."
        return
    counts = [c.over for c in model.contacts if not holds_shares(c.matrix)]
    if len(counts) > 1 and any(_grows_with_contacts(x, study.days) for x in trials):
        yield (
            f"The contacts over {' and '.join(counts)} multiply each other, and the model does not "
            "divide by dominant(...). Let the rows of all matrices but one add up to 1."
        )
    elif (
        counts
        and model.contact_weights
        and any(_grows_with_contacts(x, study.days) for x in trials)
    ):
        yield (
            "The model does not divide by dominant(...), so its rate of transmission counts "
            "for each contact. If that rate comes from R0, divide it by dominant(1)."
        )
    population = population_parameter(model, study.layout.names)
    sizes = {population, shares_name(str(population))}
    set_by_stratum = {key for n, p in model.parameters.items() if n not in sizes for key in p.by}
    for key, labels in model.strata.items():
        if len(labels) > 1 and key in set_by_stratum - {c.over for c in model.contacts}:
            yield (
                f"The contact matrix is over {model.contacts[0].over}, so the strata of {key} mix "
                "freely: a case in one infects all alike. To part them, list a second matrix under "
                f'"contacts", over {key}. With ones on its diagonal alone, they never meet.'
            )


@np.errstate(all="ignore")
def _grows_with_contacts(rates: Rates, days: int) -> bool:
    """Whether any flow changes if everyone has twice the contacts."""
    model, state = rates.model, rates.trial_states(6, days)
    twice = tuple(replace(c, matrices=tuple(2 * m for m in c.matrices)) for c in model.contacts)
    other = Rates(replace(rates.layout, model=replace(model, contacts=twice)), rates.parameters)
    before, after = (x.at(state).people for x in (rates, other))
    return not all(np.allclose(before[f], after[f], 1e-3, 0, equal_nan=True) for f in model.flows)


def diluted_infections(study: Study, trials: Sequence[Rates]) -> Iterator[str]:
    """Warn of an infection that people of other strata weaken, but never add to.

    That is what I / N does in a model with strata of its own. The twin of `added_strata.py` covers
    the strata that a study adds.
    """
    model, infection = study.model, studied_infection(study)
    infected = [name for name in infection.infected if name in model.compartments]
    keys = [
        k for k, labels in model.strata.items() if len(labels) > 1 and k not in study.added_strata
    ]
    lines = {flow.place: flow for flow in infection.flows if flow.source and flow.size}
    for flow in lines.values():
        for key in keys:
            others = [name for name in model.people if name not in infected]
            by_cases, by_others = (
                np.hstack([_across_strata(x, study.days, flow, key, *probe) for x in trials])
                for probe in ((infection.infected, True), (others, False))
            )
            if flow.size and (by_others < 0).any() and not (by_cases > 0).any():
                yield warning_at(
                    flow.size.place,
                    f'In "{shorten(flow.size.text)}", only the cases in one\'s own stratum of '
                    f"{key} infect, but they are divided by the people of all strata. So splitting "
                    f"by {key} weakens transmission. For strata that meet, write mix(x) for "
                    "x / N. For strata that do not, write stratum_size for N.",
                )
                break


def _across_strata(
    rates: Rates, days: int, flow: Flow, key: str, names: Sequence[str], hold_sizes: bool
) -> np.ndarray:
    """Return the slopes of a flow's size in the other strata, by these stocks of the first."""
    model, state = rates.model, rates.trial_states(6, days, skewed=True)
    first = among({key: model.strata[key][:1]}, model.strata, model.place)
    more = {name: state[name] + 1j * NUDGE * first for name in names}
    size = rates.at(state | more, sized_as=state if hold_sizes else None).size(flow)
    return (slope(size) * ~first).ravel()
