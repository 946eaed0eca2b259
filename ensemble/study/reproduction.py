"""The reproduction number and the growth rate that a study's model delivers on day 0."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.arithmetic import Value, add, sum_over
from ensemble.dynamics.control import Control
from ensemble.dynamics.infection import Infection, find_infection, species_of
from ensemble.dynamics.next_generation import (
    MAX_INFECTED,
    NextGeneration,
    infected_values,
    trace_of,
    with_cases,
    with_trace,
)
from ensemble.dynamics.rates import NUDGE, Rates, Values, slope
from ensemble.dynamics.scope import Layout
from ensemble.dynamics.unfolding import unfolded
from ensemble.language.labels import among
from ensemble.study.study import Study
from ensemble.study.trial_parameters import generic, on_day_zero, quantile_values

# How far a parameter called R0 may be from the model's. Births and deaths take a little off.
_TOLERANCE = 0.02
_YEAR = 365
_MOST_INFECTED_BY_DRAW = 100


class Reproduction(NamedTuple):
    """`number` is NaN where there is none to give, and `why_not` then says why."""

    number: float = math.nan
    growth_rate: float = math.nan
    #: Whether infection passes from hosts to vectors and back, which makes two generations.
    alternates: bool = False
    why_not: str = ""
    #: Whether the flows that were taken for infections may be births.
    in_doubt: bool = False

    @property
    def facts(self) -> dict[str, float]:
        found = {"R0": self.number, "growth_rate": self.growth_rate}
        return {n: x for n, x in found.items() if math.isfinite(x) and not self.in_doubt}


def is_r0(name: str) -> bool:
    return name.replace("_", "").lower() == "r0"


def stated_name(study: Study) -> str | None:
    """The parameter that is called R0, in any spelling."""
    return next(filter(is_r0, study.model.parameters), None)


def infection_of(study: Study, arrivals: bool, layout: Layout | None = None) -> Infection:
    rates = Rates(layout or study.layout, on_day_zero(study)[0])
    return find_infection([rates, generic(rates)], study.days, arrivals)


@functools.lru_cache(maxsize=2)
def studied_infection(study: Study) -> Infection:
    """Return the infection among the model's own compartments, which may consist of arrivals."""
    return Infection() if study.model.functions else infection_of(study, arrivals=True)


@functools.lru_cache(maxsize=2)
@np.errstate(all="ignore")
def _described(study: Study) -> tuple[Layout, Infection]:
    """The infection that R0 describes, in a model whose infected are whole compartments."""
    plain = studied_infection(study)
    # Beside an infection between compartments, a move that feeds itself is travel or imitation.
    flows = [flow for flow in plain.flows if flow.source] or study.model.flows
    for key in dict.fromkeys(flow.move.over for flow in flows if flow.move):
        if layout := unfolded(Rates(study.layout, on_day_zero(study)[0]), study.days, key):
            infection = infection_of(study, False, layout)
            if any(flow.move and flow.move.over == key for flow in infection.flows):
                return layout, infection
    return study.layout, plain


@functools.lru_cache(maxsize=2)
@np.errstate(all="ignore")
def reproduction(study: Study) -> Reproduction | None:
    """Return R0 and the growth rate of the baseline before any intervention, at the medians.

    The result is None for a model without infection.
    """
    layout, infection = _described(study)
    if not infection.flows:
        unseen = stated_name(study) and not study.model.functions
        return Reproduction(why_not="no flow was found that the infected drive") if unseen else None
    rates = Rates(layout, on_day_zero(study)[0])
    if infected_values(rates, infection) > MAX_INFECTED:
        return Reproduction(why_not=f"its infected stocks have over {MAX_INFECTED:,} values")
    state = _before_infection(rates, infection)
    if not _is_linear(rates, infection, state):
        return Reproduction(why_not="infections are not in proportion to a few cases")
    linear = NextGeneration(rates, infection, state)
    number = linear.reproduction_number()
    growth = linear.growth_rate(number)
    if _nets_recovery(rates, infection, state):
        return Reproduction(
            growth_rate=growth, why_not="a signed flow nets recovery against infection"
        )
    # Arrivals could be births.
    in_doubt = not stated_name(study) and not any(flow.source for flow in infection.flows)
    return Reproduction(number, growth, linear.alternates(), in_doubt=in_doubt)


@np.errstate(all="ignore")
def reproduction_numbers(study: Study, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return R0 for each draw of the unknowns, or NaN if the model has none or is too large."""
    numbers = np.full(len(next(iter(draws.values()))), np.nan)
    layout, infection = _described(study)
    size = infection.flows and infected_values(Rates(layout, on_day_zero(study)[0]), infection)
    if (
        size
        and size <= _MOST_INFECTED_BY_DRAW
        and "R0" in (reproduction(study) or Reproduction()).facts
    ):
        for i in range(len(numbers)):
            rates = Rates(layout, on_day_zero(study, 0, {k: x[i] for k, x in draws.items()})[0])
            state = _before_infection(rates, infection)
            numbers[i] = NextGeneration(rates, infection, state).reproduction_number()
    return numbers


def _is_linear(rates: Rates, infection: Infection, state: Values) -> bool:
    """False for a power of the cases, and for a cut-off below which nobody is infected."""
    few, fewer = _transmission(rates, infection, state, trace_of(infection) * np.array([1e4, 1]))
    if fewer:
        return math.isclose(few, fewer, rel_tol=1e-3)
    traces = np.array([0, 1e-6, 1e-4, 1e-2]).reshape(-1, *[1] * len(rates.model.shape))
    people = rates.at(with_trace(rates, infection, state, traces)).people
    return not np.ptp(add(people[flow] for flow in infection.flows) * np.ones_like(traces), 0).any()


def _nets_recovery(rates: Rates, infection: Infection, state: Values) -> bool:
    """Whether a signed infection runs backwards when nobody is left to infect."""
    emptied = {f.source: np.zeros(rates.model.shape) for f in infection.flows if f.source}
    moment = rates.at(with_trace(rates, infection, state, 1e-3) | emptied, sized_as=state)
    signed = {flow.place / "signed" for flow in infection.flows if flow.source}
    return any(np.any(moment.size(flow) > 0) for flow in rates.model.flows if flow.place in signed)


def reproduction_in_words(study: Study) -> str:
    if not (found := reproduction(study)) or (found.in_doubt and not found.number < math.inf):
        return ""
    words = f"R0 on day 0 is {found.number:#.3g}".rstrip(".")
    if found.why_not:
        words = f"R0 is not worked out, because {found.why_not}"
    elif found.number == math.inf:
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
        words += ". Infections" if found.why_not else ", and infections"
        words += f" {verb} every {days:{',.0f' if days >= 100 else '.3g'}} days"
    model, infecting = study.model, _described(study)[1].flows
    if found.in_doubt:
        targets = " and ".join(dict.fromkeys(str(flow.target) for flow in infecting))
        words += f", if the arrivals in {targets} are infections"
    counts_all = "N" in study.layout.names.roots_of(flow.size for flow in infecting if flow.size)
    if found.alternates and counts_all and not model.populations:
        words += '. N and mix() count both populations, unless the model lists its "populations"'
    return f"{words}."


def uncounted_infected(study: Study) -> list[str]:
    """Return the compartments that an infection leads into, but that no population lists."""
    model = study.model
    targets = (str(flow.target) for flow in studied_infection(study).flows if flow.source)
    return [x for x in dict.fromkeys(targets) if model.populations and not model.population_of(x)]


class Undelivered(NamedTuple):
    """A parameter called R0 beside the model's own, with the unknowns at this quantile."""

    stated: float
    delivered: float
    quantile: float


@np.errstate(all="ignore")
def undelivered(study: Study) -> Undelivered | None:
    """Compare the parameter called R0 with the model's own. None if any fair reading agrees."""
    name, found = stated_name(study), reproduction(study)
    if not name or not found or found.why_not:
        return None
    layout, infection = _described(study)
    powers = np.array([1, 2][: 1 + found.alternates])
    # An unknown's median may happen to be the one value at which they agree.
    for level in (0.5, 0.2)[: 1 + bool(study.scenarios[0].unknowns)]:
        parameters, control = on_day_zero(study, 0, quantile_values(study, level))
        readings = _readings(Rates(layout, parameters), infection, control)
        delivered = found.number if level == 0.5 else next(readings)
        # An R0 that differs by stratum gives one in between.
        low, high = np.min(parameters[name]), np.max(parameters[name])
        if not any(
            np.isclose(x**powers, np.clip(x**powers, low, high), _TOLERANCE, 0).any()
            for x in itertools.chain([delivered], readings)
        ):
            return Undelivered(float(np.clip(delivered, low, high)), delivered, level)
    return None


def _readings(rates: Rates, infection: Infection, control: Control) -> Iterator[float]:
    """What R0 may stand for: day 0 as it is, or without immunity, closures or the season."""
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
        season = _transmission(
            rates, infection, state | on(days), np.full(_YEAR, trace_of(infection))
        )
        busiest = state | on(np.float64(season.argmax()))
        highest = NextGeneration(rates, infection, busiest).reproduction_number()
        for typical in (season.max(), season.mean(), season.min(), season[0]):
            yield float(highest * typical / season.max())


def _before_infection(rates: Rates, infection: Infection) -> dict[str, Value]:
    """Day 0, with its infected back among those whom an infection can reach."""
    nobody = {name: np.zeros_like(rates.start[name]) for name in infection.infected}
    return with_cases(rates, infection, rates.start, nobody, conserving=True)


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
