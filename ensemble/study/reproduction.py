"""The reproduction number and the growth rate that a study's model delivers on day 0."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.arithmetic import Value, add, divide, sum_over
from ensemble.dynamics.control import Control
from ensemble.dynamics.infection import Infection, find_infection, species_of
from ensemble.dynamics.next_generation import (
    MAX_INFECTED,
    TRACE,
    NextGeneration,
    infected_values,
    with_trace,
)
from ensemble.dynamics.rates import NUDGE, Rates, Values, slope
from ensemble.language.labels import among
from ensemble.study.study import Study
from ensemble.study.trial_parameters import generic, on_day_zero

# How far a parameter called R0 may be from the model's. Births and deaths take a little off.
_TOLERANCE = 0.02
_YEAR = 365


class Reproduction(NamedTuple):
    """`number` is NaN where there is none to give, and `why_not` then says why."""

    number: float = math.nan
    growth_rate: float = math.nan
    #: Whether infection passes from hosts to vectors and back, which makes two generations.
    alternates: bool = False
    why_not: str = ""

    @property
    def facts(self) -> dict[str, float]:
        found = {"R0": self.number, "growth_rate": self.growth_rate}
        return {name: value for name, value in found.items() if math.isfinite(value)}


def stated_name(study: Study) -> str | None:
    """The parameter that is called R0, in any spelling."""
    return next((n for n in study.model.parameters if n.replace("_", "").lower() == "r0"), None)


def infection_of(study: Study, arrivals: bool) -> Infection:
    rates = Rates(study.layout, on_day_zero(study)[0])
    return find_infection([rates, generic(rates)], study.days, arrivals)


@functools.lru_cache(maxsize=2)
def _infection(study: Study) -> Infection:
    if study.model.functions:
        return Infection()
    return infection_of(study, arrivals=stated_name(study) is not None)


@functools.lru_cache(maxsize=2)
@np.errstate(all="ignore")
def reproduction(study: Study) -> Reproduction | None:
    """In the baseline before any intervention, at the unknowns' medians. None without infection."""
    if not (infection := _infection(study)).flows:
        return None
    rates = Rates(study.layout, on_day_zero(study)[0])
    if infected_values(rates, infection) > MAX_INFECTED:
        return Reproduction(why_not=f"its infected stocks have over {MAX_INFECTED:,} values")
    state = _before_infection(rates, infection)
    few, fewer = _transmission(rates, infection, state, np.array([1e4 * TRACE, TRACE]))
    if not math.isclose(few, fewer, rel_tol=1e-3):
        return Reproduction(why_not="infections are not in proportion to a few cases")
    linear = NextGeneration(rates, infection, state)
    number = linear.reproduction_number()
    return Reproduction(number, linear.growth_rate(number), linear.alternates())


def reproduction_in_words(study: Study) -> str:
    if not (found := reproduction(study)):
        return ""
    if found.why_not:
        return f"R0 is not worked out, because {found.why_not}."
    words = f"R0 on day 0 is {found.number:#.3g}".rstrip(".")
    if found.number == math.inf:
        words = "R0 is unlimited, because the infected never stop infecting"
    elif found.number >= 1000:
        words = f"R0 on day 0 is {found.number:,.0f}"
    if found.alternates:
        words += (
            " for each passage from one population to the other (the next-generation convention), "
            f"or {found.number**2:.3g} there and back (that of Ross and Macdonald)"
        )
    if abs(found.growth_rate) > 1e-5:
        days = math.log(2) / abs(found.growth_rate)
        verb = "double" if found.growth_rate > 0 else "halve"
        words += f", and infections {verb} every {days:{',.0f' if days >= 100 else '.3g'}} days"
    model, infecting = study.model, _infection(study).flows
    counts_all = "N" in study.layout.names.roots_of(flow.size for flow in infecting if flow.size)
    if found.alternates and counts_all and not model.populations:
        words += '. N and mix() count both populations, unless the model lists its "populations"'
    return f"{words}."


@np.errstate(all="ignore")
def undelivered(study: Study) -> tuple[float, float] | None:
    """The parameter called R0 and the model's own, if they differ on every fair reading."""
    name, found = stated_name(study), reproduction(study)
    if not name or not found or found.why_not:
        return None
    # An unknown's median may happen to be the one value at which they agree.
    for level in (0.5, 0.2)[: 1 + bool(study.scenarios[0].unknowns)]:
        parameters, control = on_day_zero(study, level=level)
        if np.ptp(parameters[name]):
            return None
        stated = float(np.max(parameters[name]))
        readings = _readings(study, Rates(study.layout, parameters), control)
        delivered = found.number if level == 0.5 else next(readings)
        powers = (1, 2)[: 1 + found.alternates]

        def agrees(number: float, stated: float = stated, powers: tuple[int, ...] = powers) -> bool:
            return any(math.isclose(number**k, stated, rel_tol=_TOLERANCE) for k in powers)

        if not agrees(delivered) and not any(map(agrees, readings)):
            return stated, delivered
    return None


def _readings(study: Study, rates: Rates, control: Control) -> Iterator[float]:
    """What R0 may stand for: day 0 as it is, or without immunity, closures or the season."""
    infection = _infection(study)
    yield NextGeneration(
        rates, infection, _before_infection(rates, infection)
    ).reproduction_number()
    rates = Rates(
        rates.layout, {**rates.parameters, **dict.fromkeys(rates.model.contact_weights, 1.0)}
    )
    days = np.arange(float(_YEAR)).reshape(-1, *[1] * len(rates.model.shape))

    def on(day: Value) -> dict[str, Value]:
        changed = control.before_interventions(rates.parameters, day, None, day)
        return {n: x for n, x in changed.items() if n not in rates.model.contact_weights} | {
            "t": day
        }

    for state in _without_immunity(rates, infection):
        season = _transmission(rates, infection, state | on(days), np.full(_YEAR, TRACE))
        busiest = state | on(np.float64(season.argmax()))
        highest = NextGeneration(rates, infection, busiest).reproduction_number()
        for typical in (season.max(), season.mean(), season.min(), season[0]):
            yield float(highest * typical / season.max())


def _before_infection(rates: Rates, infection: Infection) -> dict[str, Value]:
    """Day 0, with its infected back among those whom an infection can reach."""
    model, state = rates.model, dict(rates.start)
    for name in infection.infected:
        sources = {f.source for f in infection.flows if f.source in species_of(model, name)}
        susceptible = add(rates.start[str(source)] for source in sources)
        for source in map(str, sources):
            share = np.where(
                susceptible > 0, divide(rates.start[source], susceptible), 1 / len(sources)
            )
            state[source] = state[source] + share * rates.start[name]
        state[name] = np.zeros_like(state[name])
    return state


def _without_immunity(rates: Rates, infection: Infection) -> Iterator[dict[str, Value]]:
    """Day 0, then with everyone in one susceptible compartment, then in one stratum too."""
    model, start = rates.model, _before_infection(rates, infection)
    yield start
    sources = list(dict.fromkeys(flow.source for flow in infection.flows if flow.source))
    for chosen in sources[:4]:
        state = dict(start)
        for source in dict.fromkeys([chosen, *sources]):
            species = species_of(model, source)
            if source == chosen or chosen not in species:
                everyone = add(state[name] for name in species)
                state |= dict.fromkeys(species, np.zeros(model.shape)) | {source: everyone}
        yield state
        # Such as the unvaccinated. Ages and places have more strata, or a contact matrix.
        for key, labels in model.strata.items():
            if 1 < len(labels) <= 4 and all(key != contacts.over for contacts in model.contacts):
                pooled = {n: sum_over(state[n], model.shape, [model.axis_of(key)]) for n in sources}
                for label in labels:
                    there = among({key: [label]}, model.strata, model.place)
                    yield state | {name: people * there for name, people in pooled.items()}


def _transmission(rates: Rates, infection: Infection, state: Values, traces: Value) -> np.ndarray:
    """For each of these traces of infection, the new infections that a little more would add."""
    nudged = (traces + 1j * NUDGE).reshape(-1, *[1] * len(rates.model.shape))
    people = rates.at(with_trace(rates, infection, state, nudged)).people
    new = add(slope(people[flow]) for flow in infection.flows)
    return np.broadcast_to(new, (len(traces), *rates.model.shape)).reshape(len(traces), -1).sum(1)
