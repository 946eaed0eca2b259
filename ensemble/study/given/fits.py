"""A fit's posterior as the given draws of another study."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.dynamics.courses import Courses
from ensemble.dynamics.interventions import InterventionTemplate
from ensemble.errors import InputError, suggest
from ensemble.inputs.frames import Frame, TableSource
from ensemble.inputs.place import Place
from ensemble.inputs.series.date_columns import NOMINAL_DAY_ZERO
from ensemble.inputs.stored import open_result
from ensemble.inputs.yaml.schema import validate
from ensemble.language.model import Model
from ensemble.language.values import number_at
from ensemble.study.distributions.distribution import is_distribution
from ensemble.study.given.tables import GivenDraws, column_targets
from ensemble.study.given.walks import FittedWalk
from ensemble.study.probing import with_steps
from ensemble.study.scenarios.fitted import Fitted
from ensemble.study.scenarios.intervention import Intervention
from ensemble.study.scenarios.reading import BASELINE, read_intervention
from ensemble.study.schema import StudyFile
from ensemble.study.study import FIT_DRAW, Entry, Study, Unknown

if TYPE_CHECKING:
    import xarray as xr

# The keys of a study that should equal the fit's, or the posterior may not apply.
_STRUCTURE = (
    "model",
    "dwell",
    "strata",
    "contacts",
    "step",
    "integrator",
    "transition_probability",
)
# A longer walk is cut into pieces, since the fused engine indexes only small computed tables.
_STEPS_IN_A_TABLE = 500
_FIT_ONLY_SUFFIXES = (
    *(".noise", ".reporting", ".weekday", ".walk_sd", ".walk_drift", ".shared_sd", ".yearly_sd"),
    *(".walk_return_days", ".shared_return_days", ".yearly_return_days"),
    *(".spread", ".region_spread", ".season_spread"),
)


def read_fit(folder: TableSource, region: str | None, model: Model, place: Place) -> GivenDraws:
    """Read a fit's posterior draws, random walks and fixed values."""
    tree = folder.content if isinstance(folder, Frame) else open_result(folder)
    if tree.attrs.get("kind") != "fit":
        raise place.error(
            f"{folder} does not hold a fit", "Name a fit's folder, or a table of draws."
        )
    posterior, constants = (tree[group].to_dataset() for group in ("posterior", "constant_data"))
    regions = posterior["region"].values.tolist() if "region" in posterior.dims else []
    if regions or region is not None:
        if region not in regions:
            raise place.error(
                f'the fit has no region "{region}"'
                if region is not None
                else "the fit has regions",
                f"Write draws_from: {{path: ..., region: NAME}}. {suggest(region or '', regions)}",
            )
        posterior, constants = posterior.sel(region=region), constants.sel(region=region)

    zero = constants["day.0"]
    given, date = (
        GivenDraws(fitted_study=json.loads(tree.attrs["study"])),
        zero.values.astype("M8[D]"),
    )
    if zero.attrs.get("nominal"):
        given.first_day = (date.item() - NOMINAL_DAY_ZERO).days
    else:
        given.start_date = date.item()
    interventions = _interventions(given, model, place)
    unused = _add_draws(given, posterior, interventions, model, place)
    if "courses" in tree.children:
        courses = tree["courses"].to_dataset()
        _add_courses(given, courses.sel(region=region) if regions else courses)
        given.steps_per_day = tree.attrs["steps_per_day"]
    if not given.values:
        raise place.error(
            f"the fit has no parameter of the model {model.name}",
            "Use the fit's model"
            + ', and copy its "dwell"' * ("dwell" in given.fitted_study)
            + ".",
        )
    unused += _add_fixed(given, constants, model, place)
    if unused:
        given.warnings.append(
            f"The fit's values of {', '.join(unused)} are not used by this study."
        )
    given.interventions = list(interventions.values())
    return given


def differences_from_fit(given: GivenDraws, study: Mapping[str, Any]) -> Iterator[str]:
    """Yield warnings where a study departs from its fit. Call it after reading the scenarios."""
    if not (fitted := given.fitted_study):
        return
    current = json.loads(json.dumps(study, default=str))
    if isinstance(fitted.get("model"), dict):  # Labels change no result.
        fitted = {**fitted, "model": fitted["model"] | {"labels": {}}}
        current["model"] |= {"labels": {}}
    if changed := [
        k for k in _STRUCTURE if _comparable(fitted.get(k)) != _comparable(current.get(k))
    ]:
        yield f"This study differs from its fit in: {', '.join(changed)}."
    lacking = {
        other.stated.template.parameter for other in given.interventions if not other.repeated
    }
    for parameter in sorted(lacking):
        yield (
            f"The fit had an intervention on {parameter} that no scenario here repeats. Copy it "
            "as it was written, and it takes the fitted values."
        )
    yield from dict.fromkeys(text for other in given.interventions for text in other.warnings)
    drawn = {entry.parameter for entry in given.entries}
    only_scenarios = {"model": "", "scenarios": study.get("scenarios")}
    for name, scenario in validate(StudyFile, only_scenarios, Place("study")).scenarios.items():
        for parameter, raw in scenario.parameters.items():
            if parameter in drawn and _holds_a_distribution(raw):
                yield (
                    f'In "{name}", {parameter} is drawn from its prior, not from the fit. Remove '
                    "it from the scenario's parameters, and it takes the fitted values."
                )
            elif any(walk.parameter == parameter for walk in given.walks):
                yield (
                    f'In "{name}", {parameter} only starts from the value given, and the fit\'s '
                    'random walk multiplies it. An intervention with "set" holds it at a value, '
                    'and one with "scale" keeps the walk.'
                )


def _comparable(raw: Any) -> Any:
    """Drop `source` and `default_for`, and read a file's "2" and Python's 2.0 as the same."""
    if isinstance(raw, list):
        return [_comparable(item) for item in raw]
    if not isinstance(raw, dict):
        try:
            return repr(float(str(raw)))
        except ValueError:
            return str(raw).lower() if isinstance(raw, bool) else raw
    remarks = {key for key in ("default_for", "source") if isinstance(raw.get(key), str)}
    return {key: _comparable(value) for key, value in raw.items() if key not in remarks}


def _holds_a_distribution(raw: Any) -> bool:
    if isinstance(raw, dict):
        return is_distribution(raw) or _holds_a_distribution(list(raw.values()))
    return isinstance(raw, list) and any(map(_holds_a_distribution, raw))


def _interventions(given: GivenDraws, model: Model, place: Place) -> dict[int, Fitted]:
    """Return the interventions of the fit's baseline, by their position in it."""
    scenarios = validate(StudyFile, given.fitted_study, place).scenarios
    baseline = scenarios.get(BASELINE) or next(iter(scenarios.values()), None)
    by_position = {}
    for i, entry in enumerate(baseline.interventions if baseline else []):
        with suppress(InputError):  # It does not apply to this model, which gets a warning.
            by_position[i] = Fitted(read_intervention(model, given.start_date, entry, place), {})
    return by_position


def _add_draws(
    given: GivenDraws,
    posterior: "xr.Dataset",
    interventions: Mapping[int, Fitted],
    model: Model,
    place: Place,
) -> list[str]:
    """Add the posterior to `given`, and return the names that the model has no use for."""
    targets, unused = column_targets(model), []
    for stored, variable in posterior.data_vars.items():
        facts = variable.attrs
        name = facts.get("factor", str(stored))
        unknown = Unknown(name, name, None)
        values = _by_draw(variable)
        if name in targets:
            given.values[name] = values
            given.entries.append(Entry(*targets[name], unknown, place))
        elif facts.get("intervention") in interventions:
            given.values[name] = values
            owner = interventions[facts["intervention"]]
            for other in interventions.values():
                if other is owner or other.shares_a_name(owner.stated):
                    other.drawn[facts["number"]] = unknown
        elif (walked := facts.get("walk_of", "")) in model.parameters:
            settings = _walk_settings(given.fitted_study, posterior, walked, place)
            given.walks.append(FittedWalk(walked, facts["every_days"], values, settings))
        elif not name.endswith(_FIT_ONLY_SUFFIXES):
            unused.append(name)
    given.entries.sort(key=lambda entry: len(entry.cell))
    return unused


def _add_courses(given: GivenDraws, stored: "xr.Dataset") -> None:
    states = zip(
        stored["compartment"].values.tolist(), _by_draw(stored["last_state"]).T, strict=True
    )
    given.courses = Courses(
        _by_draw(stored["seed"]),
        _by_draw(stored["particle"]),
        int(stored["step_days"]),
        int(stored["last_day"]),
        dict(states),
    )
    given.stages = json.loads(stored.attrs["stages"])
    given.values[FIT_DRAW.name] = np.arange(float(len(given.courses.seeds)))


def with_courses(study: Study, given: GivenDraws, file: StudyFile) -> Study:
    """Make a study follow its stochastic fit's courses, with the same steps and random numbers."""
    if not given.courses or (file.draws_from and file.draws_from.restart):
        return study
    if not file.stochastic:
        raise (study.place / "draws_from").error(
            "the fit had chance, so only a study with chance can go on from its states",
            'Set "stochastic: true". For new outbreaks with the fitted values, add "restart: true" '
            'to "draws_from".',
        )
    if file.step is None and study.model.steps_per_day < given.steps_per_day:
        study = with_steps(study, given.steps_per_day)
    stages = {name: max(n, given.stages.get(name, n)) for name, n in study.layout.stages.items()}
    return replace(
        study,
        layout=replace(study.layout, stages=stages),
        scenarios=tuple(replace(scenario, retraces_fit=True) for scenario in study.scenarios),
        courses=given.courses,
    )


def _by_draw(variable: "xr.DataArray") -> np.ndarray:
    """Interleave the chains, so that the first draws come from all of them."""
    return variable.transpose("draw", "chain", ...).values.reshape(-1, *variable.shape[2:])


def _walk_settings(
    study: Mapping[str, Any], posterior: "xr.Dataset", parameter: str, place: Place
) -> dict[str, np.ndarray | float]:
    """Return a walk's sds, times of return and drift: as drawn, or as the fit fixed them."""
    walk = study["fit"]["random_walk"][parameter]
    parts = {"walk": walk}
    if isinstance(walk, dict):
        parts |= {part: walk[part] for part in ("shared", "yearly") if part in walk}
    settings: dict[str, np.ndarray | float] = {}
    for part, raw in parts.items():
        stated = raw if isinstance(raw, dict) else {"sd": raw}
        for key in ("sd", "return_days", "drift"):
            if (name := f"{parameter}.{part}_{key}") in posterior:
                settings[f"{part}_{key}"] = _by_draw(posterior[name])
            elif stated.get(key) is not None:
                settings[f"{part}_{key}"] = number_at(stated[key], place)
    return settings


def _add_fixed(given: GivenDraws, constants: "xr.Dataset", model: Model, place: Place) -> list[str]:
    """Add the fit's fixed values to `given`, and return the names whose strata do not match."""
    unused = []
    for name in sorted(map(str, constants.data_vars.keys() & model.parameters.keys())):
        variable = constants[name]
        labels = {
            str(dim).removeprefix(f"{name}."): tuple(variable[dim].values.tolist())
            for dim in variable.dims
        }
        if any(model.strata.get(key) != names for key, names in labels.items()):
            unused.append(name)
            continue
        given.fixed += [
            Entry(name, dict(zip(labels, index, strict=True)), float(value), place)
            for index, value in np.ndenumerate(variable.values)
            if not np.isnan(value)
        ]
    return unused


def add_walks(
    given: GivenDraws, model: Model, shared: Sequence[Entry], days: int, seed: int, place: Place
) -> list[Intervention]:
    """Continue the fit's walks to the last day, and return them as interventions.

    `shared` are the entries that apply to every scenario. The steps are added to `given`.
    """
    found = []
    for walk in given.walks:
        parameter, every = model.parameters[walk.parameter], walk.every_days
        start = _starting_values(given, walk, shared) or list(parameter.default.flat)
        by_cell = np.array([np.broadcast_to(cell, len(walk.steps)) for cell in start])
        template = InterventionTemplate(walk.parameter, "scale", knot_days=every)
        for i, sizes in enumerate(walk.steps_until(days, seed, parameter, by_cell).T):
            if i % _STEPS_IN_A_TABLE == 0:
                found.append(Intervention(template, {"from_day": float(i * every)}, place))
            name = f"{walk.parameter}.walk[{i * every}]"
            given.values[name] = np.ascontiguousarray(sizes)
            found[-1].numbers[name] = Unknown(name, name, None)
    return found


def _starting_values(
    given: GivenDraws, walk: FittedWalk, shared: Sequence[Entry]
) -> list[np.ndarray | float]:
    """Return the numbers and draws that the walk's parameter may begin at."""
    values = [entry.value for entry in shared if entry.parameter == walk.parameter]
    drawn = [given.values[value.name] for value in values if isinstance(value, Unknown)]
    return [*drawn, *(value for value in values if isinstance(value, float))]
