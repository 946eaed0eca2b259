"""Finds a study's controls: its unknowns, fixed values, and interventions' sizes and timings."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.explorer.control import StudyControl, Values, values_of, with_slider_range
from ensemble.inputs.place import Key
from ensemble.language.values import Cell, index_of
from ensemble.study.binding import number_name
from ensemble.study.cell_names import all_cells, cell_name, cell_names
from ensemble.study.series.daily import series_of
from ensemble.study.study import Decision, Entry, Scenario, Setting, Study, Unknown

# Each controlled stratum adds an input to the kernel, for every draw.
MAX_CONTROLLED_STRATA = 100
_SECTIONS = ("parameters", "dwell", "scenarios")
# Sets the range of a duration's slider if the study's value is 0 or infinite.
_TYPICAL_DURATION_DAYS = 15.0


def find_controls(study: Study, data: Mapping[str, Any]) -> list[StudyControl]:
    """List the controls of a study that was read from `data`.

    An unknown that is stated in several places gets one control.
    """
    controls: dict[Hashable, StudyControl] = {}
    for scenario in study.scenarios:
        for setting, control in (
            *_parameter_controls(study, scenario),
            *_intervention_controls(study, scenario, data),
        ):
            identity = setting if isinstance(setting, Unknown) else control.paths
            if isinstance(setting, Decision):
                control = replace(control, low=setting.low, high=setting.high)
            first = controls.setdefault(identity, control)
            paths = tuple(dict.fromkeys(first.paths + control.paths))
            controls[identity] = replace(first, paths=paths, inputs=first.inputs | control.inputs)
    return list(controls.values())


def _start_values(setting: Setting) -> Values | None:
    """Return a control's first values, or None for a series or given draws, which have none."""
    if isinstance(setting, Decision):
        return (float(setting.at(0.5)),)
    if isinstance(setting, Unknown):
        return values_of(setting.distribution) if setting.distribution else None
    return None if series_of(setting) else (float(setting),)


def _adapt_to_setting(control: StudyControl, setting: Setting, study: Study) -> StudyControl:
    if isinstance(setting, Decision):
        whole, middle = control.whole or setting.whole, control.start[0]
        if whole and setting.low <= round(middle) <= setting.high:
            middle = float(round(middle))
        return replace(control, start=(middle,), whole=whole, is_decision=True)
    if isinstance(setting, Unknown) and (prior := setting.distribution):
        is_correlated = any(setting.factor in pair for pair in study.correlations)
        return replace(
            control,
            distribution=prior,
            whole=control.whole or prior.kind == "integers",
            stays_drawn=is_correlated or control.paths[0][0] == "dwell",
        )
    return control


def _parameter_controls(study: Study, scenario: Scenario) -> Iterator[tuple[Setting, StudyControl]]:
    model = study.model
    in_dwells = study.layout.names.roots_of(
        argument for dwell in model.dwells.values() for argument in dwell.arguments.values()
    )
    for name, parameter in model.parameters.items():
        settings = scenario.parameters[name]
        by_cell = settings.size <= MAX_CONTROLLED_STRATA
        inputs = frozenset(cell_names(name, parameter.by, model.strata) if by_cell else [name])
        for path, cell, setting in (
            [] if name in model.internal else _parameter_settings(study, scenario, name)
        ):
            if not (start := _start_values(setting)) or (cell and not by_cell):
                continue
            control = StudyControl(
                name,
                parameter.about,
                (path,),
                inputs,
                start,
                0,
                1,
                parameter.whole,
                stratum=cell_name("", cell, model.strata)[1:-1],
                scenario=scenario.name if path[0] == "scenarios" else None,
            )
            limits = parameter.low, parameter.high, _typical_magnitude(study, name)
            control = _adapt_to_setting(control, setting, study)
            yield setting, with_slider_range(control, *limits, name in in_dwells)


def _parameter_settings(
    study: Study, scenario: Scenario, name: str
) -> Iterator[tuple[tuple[Key, ...], Cell, Setting]]:
    """Yield the YAML path, strata (`Cell`) and setting of each value of a scenario's parameter.

    Defaults are included, with the path at which the study file would set them.
    """
    strata, settings = study.model.strata, scenario.parameters[name]
    entries = [entry for entry in scenario.entries if entry.parameter == name]
    sources = np.full(settings.shape, -1)
    for i, entry in enumerate(entries):
        sources[index_of(entry.cell, strata)] = i if _is_in_file(study, entry) else -1
    for i in np.unique(sources[sources >= 0]):
        yield entries[i].place.keys, entries[i].cell, settings[sources == i][0]

    # A scenario can tell strata apart that the rest of the study does not.
    declared = (study.model.data.get("parameters") or {}).get(name)
    by = {key for entry in entries if entry.place.keys[:1] != ("scenarios",) for key in entry.cell}
    if isinstance(declared, dict) and (declared_by := declared.get("by")):
        by |= {declared_by} if isinstance(declared_by, str) else set(declared_by)
    for cell in all_cells(by & study.model.parameters[name].by, strata):
        at = (*index_of(cell, strata), ...)
        if len(others := settings[at][sources[at] < 0]):
            labels = [strata[key][index] for key, index in cell.items()]
            yield ("parameters", name, *labels), cell, others[0]


def _is_in_file(study: Study, entry: Entry) -> bool:
    place = entry.place
    return place.file == study.place.file and any(key in _SECTIONS for key in place.keys[:1])


def _typical_magnitude(study: Study, name: str) -> float:
    """Return a parameter's largest finite magnitude, over all scenarios and its default."""
    settings = [x for scenario in study.scenarios for x in scenario.parameters[name].flat]
    numbers = [x for setting in settings for x in _start_values(setting) or ()]
    numbers += study.model.parameters[name].default.ravel().tolist()
    return max((abs(x) for x in numbers if math.isfinite(x)), default=0.0)


def _intervention_controls(
    study: Study, scenario: Scenario, data: Mapping[str, Any]
) -> Iterator[tuple[Setting, StudyControl]]:
    for i, label in scenario.intervention_labels.items():
        template, numbers = study.templates[i], scenario.interventions[i]
        path = scenario.intervention_places[i].keys
        entry = data["scenarios"][scenario.name]["interventions"][path[-1]]
        parameter = study.model.parameters[template.parameter]
        for key, subpath in _number_paths(entry, template.action):
            setting = numbers[key]
            if not (start := _start_values(setting)):
                continue
            is_time = key.endswith(("_day", "_days"))
            control = StudyControl(
                subpath[-1],
                f"of {template.trigger}" if key in ("above", "off_below") else "",
                ((*path, *subpath),),
                frozenset([number_name(i, key)]),
                start,
                min(0, *start),
                max(x for x in (study.days, *start) if math.isfinite(x)),
                whole=is_time,
                scenario=scenario.name,
                intervention=_intervention_title(study, i, label),
                day_zero=study.start_date if subpath[-1].endswith("_date") else None,
            )
            control = _adapt_to_setting(control, setting, study)
            if subpath[-1] == "set":
                limits = (
                    parameter.low,
                    parameter.high,
                    _typical_magnitude(study, template.parameter),
                )
                control = with_slider_range(
                    replace(control, whole=control.whole or parameter.whole), *limits, False
                )
            elif not key.endswith("_day"):
                least = -math.inf if subpath[0] == "when" else 0.0
                control = with_slider_range(
                    control, least, math.inf, _TYPICAL_DURATION_DAYS * is_time, False
                )
                control = replace(control, high=max(control.high, 1.0 if key == "size" else 0))
            yield setting, control


def _number_paths(entry: Mapping[str, Any], action: str) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield the name and relative YAML path of each adjustable value of an intervention."""
    yield "size", (action,)
    for side in ("from", "until"):
        if entry.get(f"{side}_date") is not None:
            yield f"{side}_day", (f"{side}_date",)
        elif side == "from" or entry.get("when") or entry.get("for_days") is None:
            yield f"{side}_day", (f"{side}_day",)
    for key in ("for_days", "ramp_days"):
        if entry.get(key) is not None:
            yield key, (key,)
    for key in ("above", "off_below"):
        if (entry.get("when") or {}).get(key) is not None:
            yield key, ("when", key)


def _intervention_title(study: Study, template_index: int, label: str) -> str:
    template = study.templates[template_index]
    labels = [study.model.strata[key][i] for key, indices in template.strata for i in indices]
    on = "" if label == template.parameter else f", on {template.parameter}"
    return label + on + f" ({', '.join(labels)})" * bool(labels)
