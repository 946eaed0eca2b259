"""A study in words and plain data, stored with its result so that a report needs nothing else."""

import datetime
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ensemble.dynamics.interventions import OFF, InterventionTemplate
from ensemble.errors import shorten
from ensemble.language.model import Flow, Model
from ensemble.study.captions import default_label, number_in_words
from ensemble.study.cell_names import cell_names
from ensemble.study.probing import stratum_sizes
from ensemble.study.reproduction import reproduction_in_words
from ensemble.study.series.daily import series_of
from ensemble.study.study import Decision, Scenario, Setting, Study, Unknown


def population(study: Study) -> float | None:
    """Return the baseline's population on day 0, with each unknown at its median."""
    return None if study.model.functions else float(stratum_sizes(study).sum())


def population_in_words(study: Study) -> str:
    if (people := population(study)) is None:
        return ""
    model, baseline = study.model, study.scenarios[0]
    roots = study.layout.names.roots_of(c.initial for c in model.compartments.values())
    varied = not math.isclose(people, stratum_sizes(study, 0.9).sum())
    differs = any(
        _identities(scenario.parameters[name]) != _identities(baseline.parameters[name])
        for name in roots
        for scenario in study.scenarios[1:]
    )
    uncounted = ", ".join(name for name in model.compartments if not model.population_of(name))
    count = f"{people:,.0f}" if people >= 100 else f"{people:.4g}"
    strata = " and ".join(f"{len(labels):,} by {key}" for key, labels in model.strata.items())
    strata = strata.replace(" by ", " groups by ", 1)
    return (
        f"Population on day 0: {count}"
        + f", in {strata}" * bool(strata)
        + f', in the scenario "{baseline.name}"' * differs
        + ", with each unknown at its median" * varied
        + "."
        + f" No population counts {uncounted}." * bool(model.populations and uncounted)
    )


def day_zero_in_words(study: Study) -> str:
    """Describe the population, and the model's R0 and doubling time."""
    words = reproduction_in_words(study)
    if words and study.scenarios[0].unknowns:
        words = f"With each unknown at its median, {words}"
    if words and len(study.scenarios) > 1:
        words = f'In the scenario "{study.scenarios[0].name}", {words.replace("With", "with", 1)}'
    return f"{population_in_words(study)} {words}".strip()


def describe(study: Study, is_fit: bool = False) -> dict[str, Any]:
    model, baseline = study.model, study.scenarios[0]
    return {
        "about": model.about,
        "source": model.source,
        "days": study.days,
        "population": (population_in_words if is_fit else day_zero_in_words)(study),
        "sampling": study.sampling,
        "stochastic": study.layout.stochastic,
        "parameters": [
            {
                "name": name,
                "about": parameter.about,
                "value": _values(study, name, baseline.parameters[name]),
                "uncertain": any(isinstance(x, Unknown) for x in baseline.parameters[name].flat),
            }
            for name, parameter in model.parameters.items()
        ],
        "correlations": [[*pair, value] for pair, value in study.correlations.items()],
        "scenarios": {scenario.name: _changes(study, scenario) for scenario in study.scenarios},
        "compartments": list(model.compartments),
        "flows": _edges(
            f for f in model.flows if f.source != f.target and not _all_leave(model, f)
        ),
        "events": _edges(event for event in model.events if event.source != event.target),
        "moves": _moves(model),
        "limited": list(dict.fromkeys(who for who, _ in model.capacity.claims)),
    }


def _edges(flows: Iterable[Flow]) -> list[tuple[str | None, str | None]]:
    return list(dict.fromkeys((flow.source, flow.target) for flow in flows))


def _all_leave(model: Model, flow: Flow) -> bool:
    sources = sum(other.place == flow.place for other in model.movements)
    return flow.target is None and 1 < sources == len(model.compartments)


def _moves(model: Model) -> list[str]:
    """Return a line for each flow or event that an arrow between compartments cannot show."""
    lines = []
    for _, group in itertools.groupby(model.movements, lambda flow: flow.place):
        flow, *others = group
        if not (flow.move or flow.supply or flow.schedule or flow.only or _all_leave(model, flow)):
            continue
        sources = ", ".join(each.source or "arrivals" for each in (flow, *others))
        who = "All compartments" if 1 < len(others) + 1 == len(model.compartments) else sources
        who += "".join(f" ({key}: {', '.join(labels)})" for key, labels in flow.only.items())
        words = [] if flow.source == flow.target else [f"to {flow.target or 'outside'}"]
        if move := flow.move:
            named = (
                f"to the next {move.over}" if move.to == "next" else f"to {move.over} = {move.to}"
            )
            words.append(named if move.to else f"to another {move.over}, by a matrix")
        if flow.supply:
            ranked = flow.supply.order.ranked
            words.append("from one supply" + f", in order of {ranked}" * bool(ranked))
        if (when := flow.schedule) and when.every:
            words.append(f"at once, every {when.every.text}" + " days" * when.every.text.isdigit())
        elif when:
            words.append(f"at once, on day {shorten(', '.join(day.text for day in when.days))}")
        lines.append(f"{who}: {', '.join(words)}")
    return lines


def series_in_words(study: Study) -> list[str]:
    lines: dict[tuple[str, str], str] = {}
    for scenario in study.scenarios:
        where = f"In {scenario.name}, " * (scenario is not study.scenarios[0])
        for name, settings in scenario.parameters.items():
            if any(map(series_of, settings.flat)):
                words = _values(study, name, settings)
                lines.setdefault((name, words), f"{where}{name} follows {words}.")
    return list(lines.values())


def _label(study: Study, name: str) -> str:
    return study.model.labels.get(name, default_label(name))


def _identities(settings: np.ndarray) -> list[object]:
    return [series_of(setting) or setting for setting in settings.flat]


def _setting(setting: Setting) -> str:
    if series := series_of(setting):
        return series.describe()
    if isinstance(setting, Decision):
        return setting.describe()
    if isinstance(setting, Unknown):
        return setting.distribution.describe() if setting.distribution else "from given draws"
    return number_in_words(setting)


def _values(study: Study, name: str, settings: np.ndarray) -> str:
    if len(set(_identities(settings))) == 1:
        return _setting(settings.flat[0])
    cells = cell_names(name, study.model.parameters[name].by, study.model.strata)
    return "; ".join(
        f"{cell[len(name) + 1 : -1]}: {_setting(x)}"
        for cell, x in zip(cells, settings.flat, strict=True)
    )


def _changes(study: Study, scenario: Scenario) -> list[str]:
    baseline = study.scenarios[0]
    changes = [
        f"{_label(study, name)} is {_values(study, name, settings)}"
        for name, settings in scenario.parameters.items()
        if _identities(settings) != _identities(baseline.parameters[name])
    ]
    acting = sorted(scenario.intervention_places)
    return changes + [
        _intervention(study, study.templates[i], scenario.interventions[i]) for i in acting
    ]


def _intervention(
    study: Study, template: InterventionTemplate, numbers: Mapping[str, Setting]
) -> str:
    def number(key: str) -> str:
        value, text = numbers[key], _setting(numbers[key])
        if isinstance(value, Decision | Unknown):
            return f"a {'drawn ' * isinstance(value, Unknown)}value ({text})"
        if key.endswith("_day") and study.start_date and 0 <= value <= study.days:
            return f"{text} ({study.start_date + datetime.timedelta(int(value))})"
        return text

    def said(key: str, words: str) -> str:
        return "" if numbers[key] == OFF[key] else words.replace("{}", number(key))

    if template.knot_days:
        walks = f"{_label(study, template.parameter)} follows the fit's random walk"
        return walks + said("from_day", ", from day {}") * (numbers["from_day"] != 0)
    strata = "".join(
        f" for {key} {', '.join(study.model.strata[key][i] for i in chosen)}"
        for key, chosen in template.strata
    )
    local = " and ".join(template.local)
    watched = _label(study, str(template.trigger)) + f" in that stratum of {local}" * bool(local)
    size = f"{'is set to' if template.action == 'set' else 'is multiplied by'} {number('size')}"
    return (
        f"{_label(study, template.parameter)} {size}{strata}"
        + said("from_day", ", from day {}") * (numbers["from_day"] != 0)
        + said("until_day", " until day {}")
        + said("for_days", " for {} days")
        + said("ramp_days", ", phased in over {} days")
        + said("above", f", once {watched} is above {{}}")
        + said("off_below", " and until it is below {}")
    )
