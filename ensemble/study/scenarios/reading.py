"""Scenarios, and their interventions fitted to templates that all scenarios share."""

import datetime
import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from ensemble.dynamics.interventions import OFF, InterventionTemplate
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.schema import Flag
from ensemble.language.model import Model, Parameter
from ensemble.language.names import Names
from ensemble.language.values import check_known, label_index
from ensemble.study import settings
from ensemble.study.assignment import Unknowns, apply_entries, refuse_gaps, stratify
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.draws import NamedUnknown
from ensemble.study.scenarios.fitted import Fitted, with_fitted_values
from ensemble.study.scenarios.identity import check_names, factors_of, labels_of
from ensemble.study.scenarios.intervention import Intervention, assign_templates
from ensemble.study.schema import InterventionEntry, StudyFile, TriggerEntry
from ensemble.study.series.daily import SeriesSetting
from ensemble.study.study import Decision, Entry, Scenario, Setting, Unknown

BASELINE = "baseline"
MAX_NAME_LENGTH = 40  # It becomes part of a folder's name, at up to four bytes a character.
_ANY = Parameter(np.zeros(()), may_be_infinite=True)
_NOT_NEGATIVE = Parameter(np.zeros(()), low=0)
_DURATION = Parameter(np.zeros(()), low=0, may_be_infinite=True)


def read_scenarios(
    file: StudyFile,
    model: Model,
    shared: Sequence[Entry],
    walks: Sequence[Intervention],
    fitted: Sequence[Fitted],
    place: Place,
) -> tuple[Model, tuple[Scenario, ...], tuple[InterventionTemplate, ...]]:
    """Return the model stratified as the scenarios need, the scenarios, and their templates.

    Args:
        shared: The entries that apply to every scenario.
        walks: A fit's random walks, as interventions that every scenario gets.
        fitted: A fit's interventions, whose posterior draws a scenario may take.
    """
    names = sorted(file.scenarios, key=lambda name: name != BASELINE) or [BASELINE]
    entries: dict[str, list[Entry]] = {name: [] for name in names}
    planned: dict[str, list[Intervention]] = {name: list(walks) for name in names}
    for name, entry in file.scenarios.items():
        here = place / "scenarios" / name
        entries[name] = settings.read_entries(model, entry.parameters, here / "parameters")
        _refuse_dates_without_day_zero(file, entry.interventions, here / "interventions")
        planned[name] += [
            read_intervention(model, file.start_date, item, here / "interventions" / i)
            for i, item in enumerate(entry.interventions)
        ]
    levels = [threshold.above for threshold in file.thresholds.values()]
    all_entries = [*shared, *(e for n in names for e in entries[n])]
    following = {e.parameter: e.place for e in all_entries if isinstance(e.value, SeriesSetting)}
    for name, here in following.items():
        if name not in levels:
            check_changeable(model, name, here, "Give it one value.")
    set_by_stratum: list[Any] = [(e.parameter, e.cell, e.place) for n in names for e in entries[n]]
    set_by_stratum += [
        (i.template.parameter, {*dict(i.template.strata), *i.template.local}, i.place)
        for n in names
        for i in planned[n]
    ]
    model = stratify(model, shared, set_by_stratum)

    unknowns = Unknowns()
    defaults = {name: parameter.default for name, parameter in model.parameters.items()}
    common = apply_entries(model, defaults, shared, unknowns, "")
    refuse_gaps(model, common, shared, place / "strata")
    check_names(planned, (other.stated for other in fitted))
    plans = with_fitted_values(planned, fitted)
    owners = {}
    for other in fitted:
        for unknown in other.drawn.values():
            unknowns.reserve(unknown)
            owners[unknown.factor] = other.stated.name
    factors, scenarios = factors_of(plans, owners), {}
    labels = labels_of({name: plans[name][len(walks) :] for name in names})
    # Sorted, so that the order of the scenarios changes no unknown's name and no draw.
    templates: list[InterventionTemplate] = []
    placed = {
        name: assign_templates(templates, [one.template for one in plans[name]])
        for name in sorted(names)
    }
    for name, template_indices in placed.items():
        numbers: list[Mapping[str, Setting]] = [OFF] * len(templates)
        for position, (template_index, one) in enumerate(
            zip(template_indices, plans[name], strict=True)
        ):
            factor_of = {prior.key: factors[name, position, prior.key] for prior in one.priors()}
            for key, value in one.numbers.items():
                if isinstance(value, Decision):
                    factor_of[key] = f"{labels[name][position - len(walks)]}.{one.word_for(key)}"
            numbers[template_index] = _settings(one, factor_of, unknowns, name)
        scenarios[name] = Scenario(
            name,
            apply_entries(model, common, entries[name], unknowns, name),
            tuple(numbers),
            (*shared, *entries[name]),
            {
                template_index: one.place
                for template_index, one in zip(template_indices, plans[name], strict=True)
            },
            dict(zip(template_indices[len(walks) :], labels[name], strict=True)),
        )
    _refuse_namesakes(scenarios.values())
    return model, tuple(scenarios[name] for name in names), tuple(templates)


def _refuse_dates_without_day_zero(
    file: StudyFile, interventions: Sequence[InterventionEntry], place: Place
) -> None:
    fit = file.fit if isinstance(file.fit, dict) and not file.start_date else {}
    for key in filter(fit.get, ("window_days", "seasons")):
        for i, one in enumerate(interventions):
            if one.from_date or one.until_date:
                raise (place / i).error(
                    f'with "{key}", day 0 moves, so an intervention cannot have dates',
                    f'Let {one.parameter} follow a series with dates, or use "start_date" in place '
                    f'of "{key}".',
                )


def _refuse_namesakes(scenarios: Collection[Scenario]) -> None:
    """Refuse a decision with the name of another value, since values are looked up by name."""
    taken: dict[str, Unknown] = {u.name: u for one in scenarios for u in one.unknowns}
    for decision in (decision for one in scenarios for decision in one.decisions):
        if taken.setdefault(decision.name, decision) != decision:
            raise decision.place.error(
                f'"{decision.name}" would name both this decision and another value',
                "Give the interventions names of their own, or decide it in every scenario.",
            )


def _settings(
    one: Intervention, factors: Mapping[str, str], unknowns: Unknowns, scenario: str
) -> dict[str, Setting]:
    numbers: dict[str, Setting] = OFF | one.numbers
    for key, factor in factors.items():
        unknown = numbers[key] = unknowns.setting(factor, one.numbers[key], scenario)
        if one.name is not None and isinstance(unknown, Unknown) and unknown.distribution:
            numbers[key] = NamedUnknown(unknown.name, factor, unknown.distribution)
    return numbers


def read_intervention(
    model: Model, start: datetime.date | None, entry: InterventionEntry, place: Place
) -> Intervention:
    name = entry.parameter
    parameter = settings.known_parameter(model, name, place / "parameter")
    check_changeable(model, name, place / "parameter")
    if (entry.set is None) == (entry.scale is None):
        raise place.error('an intervention needs either "set" or "scale"', "Give exactly one.")
    action: Any = "set" if entry.scale is None else "scale"
    if entry.scale is None:
        size = settings.read_setting(name, parameter, entry.set, place / "set")
    else:
        size = settings.read_setting("scale", _NOT_NEGATIVE, entry.scale, place / "scale")
    numbers = {
        "size": size,
        "from_day": _day("from", entry.from_day, entry.from_date, start, place, 0.0),
        "until_day": _day("until", entry.until_day, entry.until_date, start, place, math.inf),
    }
    if _ends(numbers["until_day"])[1] <= _ends(numbers["from_day"])[0]:
        raise place.error("this intervention ends before it starts", "Swap the days, or remove it.")
    if entry.for_days is not None:
        if not entry.when and (entry.until_day is not None or entry.until_date):
            raise (place / "for_days").error(
                "this intervention has two ends",
                'Give "for_days", or else "until_day" or "until_date".',
            )
        where = place / "for_days"
        numbers["for_days"] = settings.read_setting("for_days", _DURATION, entry.for_days, where)
    if entry.ramp_days is not None:
        where = place / "ramp_days"
        numbers["ramp_days"] = settings.read_setting(
            "ramp_days", _NOT_NEGATIVE, entry.ramp_days, where
        )
    if when := entry.when:
        check_known(when.output, model.observable, "output", place / "when" / "output")
        for key, raw in (("above", when.above), ("off_below", when.off_below)):
            if raw is not None:
                numbers[key] = settings.read_setting(key, _ANY, raw, place / "when" / key)
        levels = numbers.get("off_below", -math.inf), numbers["above"]
        off, on = map(_ends, levels)
        # Ranges to choose from may overlap: above its level a trigger is on, whatever the other.
        if off[0] > on[1] if any(isinstance(x, Decision) for x in levels) else off[1] > on[0]:
            raise (place / "when").error('"off_below" can be higher than "above"', "Lower it.")
    template = InterventionTemplate(
        name,
        action,
        _chosen_strata(model, entry.strata, place / "strata"),
        entry.ramp_days is not None,
        when.output if when else None,
        entry.for_days is not None,
        _local_strata(model, when, place / "when" / "local") if when else (),
    )
    return Intervention(template, numbers, place, _name(entry.name, place / "name"))


def _local_strata(model: Model, when: TriggerEntry, place: Place) -> tuple[str, ...]:
    """Read `local`, and return the stratifications whose strata each get a trigger."""
    keys = when.local if isinstance(when.local, list) else [when.local]
    differs_by = Names(model).strata_of(when.output)
    if not keys or not all(isinstance(key, str | bool) for key in keys):
        raise place.error('"local" takes true, false or names of stratifications')
    if len(keys) == 1 and keys[0] not in model.strata:
        with suppress(ValidationError):
            if not TypeAdapter(Flag).validate_python(keys[0]):
                return ()
            keys = sorted(differs_by)
    for key in keys:
        check_known(str(key), model.strata, "stratification", place)
    if not keys or not differs_by.issuperset(keys):
        raise place.error(
            f"{when.output} does not differ by {' and '.join(keys) or 'stratum'}",
            'Watch an output that does, or leave out "local".',
        )
    return tuple(key for key in model.strata if key in keys)


def _name(name: str | None, place: Place) -> str | None:
    if name is None:
        return None
    if not (name.strip() and name.isprintable() and len(name) <= MAX_NAME_LENGTH):
        raise place.error(
            "this cannot be the name of an intervention",
            f"Use 1 to {MAX_NAME_LENGTH} printable characters.",
        )
    return name.strip()


def _ends(value: float | Distribution | Decision) -> tuple[float, float]:
    return (value.low, value.high) if isinstance(value, Distribution | Decision) else (value, value)


def _day(
    side: str,
    day: Any,
    date: datetime.date | None,
    start: datetime.date | None,
    place: Place,
    default: float,
) -> float | Distribution | Decision:
    if date is None:
        key = f"{side}_day"
        return default if day is None else settings.read_setting(key, _ANY, day, place / key)
    if day is not None:
        raise place.error(f'give either "{side}_day" or "{side}_date", not both')
    if start is None:
        raise (place / f"{side}_date").error(
            "a date needs the study's start_date",
            'Add "start_date: YYYY-MM-DD", the date of day 0.',
        )
    return float((date - start).days)


def _chosen_strata(
    model: Model, selection: Mapping[str, Sequence[str]], place: Place
) -> tuple[tuple[str, tuple[int, ...]], ...]:
    pairs = []
    for key, labels in sorted(selection.items()):
        check_known(key, model.strata, "stratification", place / key)
        indices = {label_index(label, key, model.strata, place / key) for label in labels}
        pairs.append((key, tuple(sorted(indices))))
    return tuple(pairs)


def check_changeable(
    model: Model, name: str, place: Place, mend: str = 'Set it under the scenario\'s "parameters".'
) -> None:
    """Refuse a parameter that cannot change during a run, or whose change would do nothing."""
    if model.functions:
        return
    names = Names(model)
    if name in names.roots_of(
        e for dwell in model.dwells.values() for e in dwell.structural_arguments
    ):
        raise place.error(
            f"{name} sets the stages of a delay, which cannot change during a run", mend
        )
    running = [*model.drivers(), *(counter.change for counter in model.counters.values())]
    # An output that only parameters decide, such as the first cases, does not count.
    running += [e for e in model.derived.values() if names.roots(e.names) - set(model.parameters)]
    if name not in names.roots_of(running):
        raise place.error(f"changing {name} during a run would change nothing", mend)
