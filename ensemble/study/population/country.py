"""A study's `country`, written out as the `strata` and `contacts` that it stands for.

So a stored study holds the numbers themselves, and needs no extra to run again.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import shorten
from ensemble.inputs.place import Place
from ensemble.language.contact_settings import weight_name
from ensemble.language.model import Model
from ensemble.language.names import Names
from ensemble.language.splitting import population_parameter
from ensemble.study.population import brackets, country_data
from ensemble.study.population.contact_choice import ContactsChoice, listed_contacts
from ensemble.study.population.contacts import age_edges_at
from ensemble.study.population.groups import read_strata
from ensemble.study.population.margins import from_data, stated_strata
from ensemble.study.schema import ContactsEntry, StudyFile
from ensemble.study.study import Entry

DEFAULT_YEAR = 2020
# The open last group, 100+, is taken to span this many years.
_LAST_YEARS = 5


class CountryInputs(NamedTuple):
    """A model with the `strata` and `contacts` that a study's `country` stands for.

    Args:
        population: The name of the model's parameter for the population.
        people: That parameter's total, according to the tables.
        age: The name of the stratification by age.
    """

    model: Model
    strata: dict[str, Any]
    contacts: list[ContactsChoice]
    notes: list[str]
    country: str = ""
    population: str = ""
    people: float = 0.0
    age: str = ""


def expand_country(model: Model, file: StudyFile, folder: Path, place: Place) -> CountryInputs:
    """Expand the study's `country`, if it has one, into strata and contacts."""
    here = place / "country"
    if file.country is None:
        if file.year is not None:
            raise (place / "year").error(
                '"year" is that of a country\'s population', 'Add "country", or use "start_date".'
            )
        return CountryInputs(model, file.strata, [], [])
    if model.functions:
        raise here.error('"country" does not apply to your own step function')
    name = country_data.known_country(file.country, here)
    year = DEFAULT_YEAR if file.year is None else file.year
    country = country_data.load_country(name, year, place / "year")
    population = population_parameter(model, Names(model))
    if population is None:
        raise here.error(
            f"the model {model.name} has no parameter for the population of {name}",
            'Give it a parameter "population", and use that in its initial values.',
        )

    own = listed_contacts(file.contacts, folder, place / "contacts")
    own += listed_contacts(model.data.get("contacts"), folder, model.place / "contacts")
    settings = [*country_data.SETTINGS, *(s for chosen in own for s in chosen.entry.settings)]
    wanted = [*model.parameters, *map(weight_name, settings)]
    places = {key: place / "strata" / key for key in file.strata}
    groups = read_strata(file.strata, wanted, folder, places, model.amounts, model.strata)
    bands = _labels(country.bands)
    strata = {**model.strata, **{key: group.labels for key, group in groups.items()}}
    age = _age_stratification(strata, here)
    labels = strata.get(age, bands)
    edges = age_edges_at(labels, None, here)
    totals = {
        k: sum(g.values[population])
        for key, g in groups.items()
        if population in g.values
        for k in (key, *g.by)
    }

    section, notes = dict(file.strata), []
    if age in totals:
        total = totals[age]
        notes.append(f"The study's population by {age} replaces that of {name}.")
    else:
        if any(age in (key, *group.by) for key, group in groups.items() if group.by):
            raise (place / "strata").error(
                f'a table by "{age}" and other strata needs a {population}, beside a country',
                "Give it that column.",
            )
        people = _in_brackets(country, edges)
        if not people.any():
            raise here.error(f"{name} has nobody of these ages", f'Check the labels of "{age}".')
        total = next(iter(totals.values()), people.sum())
        values = groups[age].values if age in groups else {}
        section[age] = {
            "labels": list(labels),
            "values": values | {population: (people * (total / people.sum())).tolist()},
            "source": country.people_source,
        }
        notes += groups[age].notes if age in groups else []
        notes += _on_the_ends(name, labels, edges)
        if country.is_interpolated:
            notes.append(
                f"The population of {name} is given every ten years. That of {year} lies on a "
                "straight line between them, age by age."
            )
    in_bands = _in_brackets(country, country.bands).tolist()
    entry = ContactsEntry(
        settings={setting: matrix.tolist() for setting, matrix in country.contacts.items()},
        over=age,
        reciprocal=True,
        bands={"labels": list(bands), "values": {"population": in_bands}},
        source=country.contacts_source,
    )
    contacts = [ContactsChoice(entry, folder, here, orientation_known=True)]
    if model.strata.keys() <= {age}:
        model = _with_one_total(model, population)
    return CountryInputs(model, section, contacts, notes, name, population, total, age)


def refuse_foreign_defaults(
    located: CountryInputs, file: StudyFile, entries: Sequence[Entry], place: Place
) -> None:
    """Refuse a default whose `default_for` is another place, unless the study replaces it."""
    if not located.country:
        return
    given = {entry.parameter for entry in entries} | set(from_data(file))
    if file.scenarios:
        given |= set.intersection(*(set(s.parameters) for s in file.scenarios.values()))
    foreign = {
        name: parameter.default_for
        for name, parameter in located.model.parameters.items()
        if parameter.default_for
        and name not in {*given, located.population}
        and country_data.find_country(parameter.default_for) != located.country
    }
    if foreign:
        raise (place / "country").error(
            f"the model's values of {' and '.join(foreign)} are for "
            f"{' and '.join(dict.fromkeys(foreign.values()))}, not {located.country}",
            f'Give those of {located.country} under "parameters".',
        )


def refuse_multiplied_people(
    located: CountryInputs,
    model: Model,
    file: StudyFile,
    stated: Sequence[Entry],
    sizes: np.ndarray,
    place: Place,
) -> None:
    """Refuse a study that would count the country's population again in each stratum."""
    if not located.country:
        return
    name = located.population
    by, uses = model.parameters[name].by, stated_strata(model, file, name, stated, place)
    if name not in model.amounts:
        by |= {located.age}
    if repeated := [by - keys for keys in uses if by - keys]:
        raise (place / "country").error(
            f"{name} differs by {' and '.join(sorted(repeated[0]))}, so one value for it would "
            "count again in each of those strata",
            f"Leave {name} to the country, or give a value for each stratum.",
        )
    # First cases may come on top, but a second copy of everyone is far more.
    if not uses and name not in model.amounts and sizes.sum() > 1.5 * located.people:
        raise (place / "country").error(
            f"the model would start with {sizes.sum():,.0f} people, not {located.people:,.0f}",
            f'Add "kinds: {{{name}: amount}}" to the model, so that its strata split them.',
        )


def _labels(edges: Sequence[int]) -> tuple[str, ...]:
    return (*(f"{low}-{high - 1}" for low, high in pairwise(edges)), f"{edges[-1]}+")


def _age_stratification(strata: Mapping[str, tuple[str, ...]], place: Place) -> str:
    """The model's or the study's stratification by age, or else a new one."""
    found = brackets.age_stratifications(strata)
    if len(found) > 1:
        raise place.error(f"both {found[0]} and {found[1]} could be the ages", 'Call one "age".')
    if found and brackets.age_edges(strata[found[0]]) is None:
        raise place.error(
            f'a country\'s people cannot be shared among the strata of "{found[0]}": '
            f"{shorten(', '.join(strata[found[0]]))} are not age ranges in order",
            "Label them like 0-4, 5-64, 65+.",
        )
    return found[0] if found else "age"


def _in_brackets(country: country_data.Country, edges: Sequence[float]) -> np.ndarray:
    """Return the country's people in each age bracket, splitting a group evenly by year."""
    ages = [*country.ages, country.ages[-1] + _LAST_YEARS]
    younger = np.append(0, country.people.cumsum())
    return np.diff(np.interp([*edges, math.inf], ages, younger))


def _on_the_ends(name: str, labels: Sequence[str], edges: Sequence[float]) -> list[str]:
    notes = [f"The people of {name} under {edges[0]:g} are left out."] if edges[0] else []
    if brackets.age_spans(labels).get(len(labels) - 1, (0, math.inf))[1] < 100:
        notes.append(f'The bracket "{labels[-1]}" holds all the older people of {name} too.')
    return notes


def _with_one_total(model: Model, name: str) -> Model:
    """Make the population an amount with one value, so that a study's own value rescales it."""
    old = model.parameters[name]
    if name in model.amounts and not old.by:
        return model
    total, raw = float(old.default.sum()), model.data["parameters"][name]
    entry = {k: v for k, v in raw.items() if k != "by"} if isinstance(raw, dict) else {}
    kinds = {**model.kinds, name: "amount"}
    entries = {**model.data["parameters"], name: entry | {"default": total}}
    whole = replace(old, by=frozenset(), default=np.array(total))
    return replace(
        model,
        parameters={**model.parameters, name: whole},
        kinds=kinds,
        data={**model.data, "parameters": entries, "kinds": kinds},
    )
