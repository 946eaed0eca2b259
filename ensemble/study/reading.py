"""Reads a study file, or a mapping with the same keys, into a checked Study."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.dynamics.scope import Layout
from ensemble.errors import InputError, suggest
from ensemble.inputs.frames import Frame, locate_table, stored_reference
from ensemble.inputs.numbers import describe_value
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import as_yaml_data, read_yaml
from ensemble.inputs.yaml.schema import validate
from ensemble.language.checks import check_known, check_model, check_name
from ensemble.language.expressions import NAME
from ensemble.language.labelled_values import by_label
from ensemble.language.mixing_rules import with_mixing_rules
from ensemble.language.model import Model
from ensemble.language.names import Names
from ensemble.language.outbreak import with_outbreak
from ensemble.language.splitting import split_amounts
from ensemble.language.values import number_at
from ensemble.study import probing, settings
from ensemble.study.assignment import in_force
from ensemble.study.distributions.from_scipy import from_scipy
from ensemble.study.given.fairness import unfair_rows_warning
from ensemble.study.given.fits import add_walks, differences_from_fit, read_fit, with_courses
from ensemble.study.given.tables import GivenDraws, read_given
from ensemble.study.model_choice import adjust_model, choose_model
from ensemble.study.population.brackets import age_stratifications
from ensemble.study.population.contact_choice import choose_contacts, with_weights
from ensemble.study.population.contacts import read_contacts
from ensemble.study.population.country import (
    expand_country,
    refuse_foreign_defaults,
    refuse_multiplied_people,
)
from ensemble.study.population.groups import stratifications
from ensemble.study.population.margins import combine_margins
from ensemble.study.population.positions import lists_labels, on_lists_by_age
from ensemble.study.population.strata import with_strata
from ensemble.study.reproduction import infection_of
from ensemble.study.scenarios.reading import read_scenarios
from ensemble.study.schema import StudyFile
from ensemble.study.series.reading import with_series
from ensemble.study.study import Study, Threshold, fingerprint

DEFAULT_DRAWS = 10_000

Source = str | os.PathLike[str] | Mapping[str, Any]


def read_study(
    source: Source, draws: int | None = None, seed: int | None = None, fitted: object = None
) -> Study:
    """Read and check a study from a file or a mapping. `draws` and `seed` replace its own.

    A series' table that is not beside the study may be beside the file of data, `fitted`.
    """
    data_folder = fitted.parent if isinstance(fitted, Path) else None
    if isinstance(source, Mapping):
        place = Place("study")
        data = as_yaml_data(source, place, from_scipy)
        return build_study(data, place, "study", Path(), draws, seed, data_folder)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a study is a path or a mapping, not {describe_value(source)}")
    path = Path(source)
    return build_study(*read_yaml(path), path.stem, path.parent, draws, seed, data_folder)


@np.errstate(all="ignore")  # What overflows is refused here, or reported as failed draws.
def build_study(
    data: Any,
    place: Place,
    name: str,
    folder: Path,
    draws: int | None = None,
    seed: int | None = None,
    data_folder: Path | None = None,
) -> Study:
    file = validate(StudyFile, data, place)
    flags = validate(StudyFile, {"model": "", "draws": draws, "seed": seed}, Place("option"))
    model = choose_model(file.model, folder, place / "model")
    model, in_dwells = adjust_model(model, file, place)
    own_strata = model.strata
    located = expand_country(model, file, folder, place)
    resolved = {key: value for key, value in data.items() if key not in ("country", "year")}
    resolved["model"] = dict(located.model.data)
    given_strata = stratifications(located.strata, place / "strata")
    matrices = choose_contacts(
        model, located.contacts, file.contacts, given_strata, folder, place / "contacts"
    )
    model, tables, resolved["strata"], notes = with_strata(
        with_weights(located.model, matrices), located.strata, folder, place / "strata"
    )
    by_table = {
        key: labels
        for key, labels in model.strata.items()
        if key in given_strata and not lists_labels(located.strata.get(key))
    }
    notes += on_lists_by_age(file, by_table, place)
    file = _with_values_by_label(file, model, resolved, place)
    given = _given(file, model, resolved, folder, place / "draws_from")
    file = file.model_copy(update={"start_date": file.start_date or given.start_date})
    file = with_series(file, model, given, resolved, (folder, data_folder or folder), place)
    stated = in_dwells + settings.read_entries(model, file.parameters, place / "parameters")
    stated += given.entries
    model, tables, warnings = combine_margins(model, file, tables, stated, place)
    given.warnings.extend(located.notes + notes + warnings)
    tabled = {entry.parameter for entry in tables}.intersection(model.amounts)
    fixed = [entry for entry in given.fixed if entry.parameter not in tabled]
    shared = in_force(fixed + tables + stated)
    refuse_foreign_defaults(located, file, shared, place)
    days, seed = _horizon(file, model, place), file.seed if seed is None else flags.seed
    # The walks' further steps depend on the seed, which is no part of a study's identity.
    as_given = given.values | {walk.parameter + ".walk": walk.steps for walk in given.walks}
    as_given |= {"courses": given.courses.seeds} if given.courses else {}
    walks = add_walks(given, model, shared, days, seed, place / "draws_from")
    model, scenarios, templates = read_scenarios(
        file, model, shared, walks, given.interventions, place
    )
    added = tuple(key for key in model.strata if key not in own_strata)
    ages = next(iter(age_stratifications(model.strata)), None)
    model = with_mixing_rules(split_amounts(model), ages, added)
    outputs = _outputs(file, model, place)

    study = Study(
        name=name,
        title=file.title,
        place=place,
        folder=folder,
        layout=Layout(model, check_model(model), {}, file.stochastic),
        days=days,
        record_every_days=file.record_every_days,
        start_date=file.start_date,
        draws=1,
        keep=file.keep,
        seed=seed,
        sampling=file.sampling,
        outputs=outputs,
        by=tuple(key for key in model.strata if key in file.by),
        thresholds=_thresholds(file, model, place / "thresholds"),
        scenarios=scenarios,
        templates=templates,
        correlations={},
        given=given.values,
        data=resolved,
        identity="",
        draws_set_in_file=file.draws is not None,
        added_strata=added,
        peaks_every_step=file.peaks == "every_step",
        warnings=given.warnings,
    )
    if matrices:
        sizes = probing.stratum_sizes(study)
        refuse_multiplied_people(located, model, file, stated, sizes, place)
        contacts, resolved["contacts"], warnings = read_contacts(matrices, model, sizes, by_table)
        model = replace(model, contacts=contacts)
        study = replace(study, layout=replace(study.layout, model=model, names=check_model(model)))
        study.warnings.extend(warnings)
    study = probing.with_valid_layout(
        study, may_shorten_step=file.step is None and _is_continuous(file, model)
    )
    study.warnings.extend([*differences_from_fit(given, resolved), *_idle_parameters(study)])
    if "stochastic" not in file.model_fields_set:
        study.warnings.extend(probing.unused_noise(study))
    study = _with_outbreak(file, with_courses(study, given, file))

    identity = fingerprint({**resolved, "draws_from": as_given, "sensitivity": None})
    if file.draws_from and file.draws_from.shuffle:
        order = np.random.default_rng([study.seed, 1]).permutation(_given_rows(study))
        study = replace(study, given={name: x[order] for name, x in study.given.items()})
    count = _draw_count(study, file, flags.draws)
    resolved |= {"days": study.days, "draws": count, "seed": study.seed, "outputs": list(outputs)}
    correlations = _correlations(file, study, place / "correlations")
    return replace(
        study, draws=count, keep=min(file.keep, count), correlations=correlations, identity=identity
    )


def _with_values_by_label(
    file: StudyFile, model: Model, resolved: dict[str, Any], place: Place
) -> StudyFile:
    """Write out the parameters that are labelled objects, in the file and in `resolved`."""

    def written(section: Mapping[str, Any], here: Place) -> dict[str, Any]:
        entries = {}
        for name, raw in section.items():
            own = settings.known_parameter(model, name, here / name).by
            by = [key for key in model.strata if key in own]
            entries[name] = by_label(raw, by, model.strata, here / name)
        return entries

    if (parameters := written(file.parameters, place / "parameters")) != file.parameters:
        resolved["parameters"] = parameters
    scenarios = dict(file.scenarios)
    for name, entry in file.scenarios.items():
        own = written(entry.parameters, place / "scenarios" / name / "parameters")
        if own != entry.parameters:
            scenarios[name] = entry.model_copy(update={"parameters": own})
            scenario = {**resolved["scenarios"][name], "parameters": own}
            resolved["scenarios"] = {**resolved["scenarios"], name: scenario}
    return file.model_copy(update={"parameters": parameters, "scenarios": scenarios})


def _given(
    file: StudyFile, model: Model, resolved: dict[str, Any], folder: Path, place: Place
) -> GivenDraws:
    if not (source := file.draws_from):
        return GivenDraws()
    path = locate_table(folder, source.path)
    choices = source.model_dump(exclude_none=True, exclude={"path"})
    resolved["draws_from"] = {"path": stored_reference(path), **choices}
    if path.is_result if isinstance(path, Frame) else path.is_dir():
        given = read_fit(path, source.region, model, place)
        splits = any(model.strata.keys() - model.parameters[name].by for name in model.amounts)
        if "kinds" in model.data and not splits:
            # Then they change nothing, and an older fit's model lacks them.
            given.fitted_study.get("model", {}).setdefault("kinds", model.data["kinds"])
        if given.start_date and file.start_date not in (None, given.start_date):
            raise place.error(
                f"day 0 of the fit is {given.start_date}", "Use that start_date, or none."
            )
    elif source.region is not None or source.restart:
        key = "restart" if source.restart else "region"
        raise place.error(f'"{key}" applies to the result of a fit', "Remove it.")
    else:
        given = read_given(path, source.sheet, model)
    # A fit's own priors may stay, so that its study can be used again.
    priors = given.fitted_study.get("parameters", {})
    changed = {name for name, value in file.parameters.items() if value != priors.get(name)}
    if replaced := [e.parameter for e in given.entries if e.parameter in changed and not e.cell]:
        given.warnings.append(f'The given draws replace {", ".join(replaced)} under "parameters".')
    return given


def _with_outbreak(file: StudyFile, study: Study) -> Study:
    """Add the metrics of extinction, if the study is stochastic and its infection can die out."""
    if file.stochastic and not study.model.functions:
        flows, infected, imported, _ = infection_of(study, arrivals=file.outbreak_size is not None)
        if flows and not imported:
            model = with_outbreak(study.model, flows, infected, file.outbreak_size)
            return replace(
                study, layout=replace(study.layout, model=model, names=check_model(model))
            )
    if file.outbreak_size:
        raise (study.place / "outbreak_size").error(
            "this needs a stochastic study, and a flow into a compartment that drives it in turn",
            "Remove it, and read the outbreak's size from an output of your own.",
        )
    return study


def _horizon(file: StudyFile, model: Model, place: Place) -> int:
    days, every = file.days or model.days, file.record_every_days
    whole_periods = days + -days % every
    if file.days not in (None, whole_periods):
        raise (place / "record_every_days").error(
            f"{days:,} days are no whole number of periods of {every:,}",
            f'Set "days: {whole_periods}".',
        )
    return whole_periods


def _is_continuous(file: StudyFile, model: Model) -> bool:
    return (file.integrator or model.data.get("integrator")) == "rk4"


def _given_rows(study: Study) -> int:
    return len(next(iter(study.given.values())))


def _draw_count(study: Study, file: StudyFile, asked: int | None) -> int:
    if not study.given:
        return asked or file.draws or (DEFAULT_DRAWS if study.unknowns or file.stochastic else 1)
    rows = _given_rows(study)
    if asked and asked > rows:
        raise (study.place / "draws_from").error(
            f"{asked:,} draws were asked for, but there are {rows:,}", f"Ask for at most {rows:,}."
        )
    if not asked and file.draws not in (None, rows) and not file.fit:
        study.warnings.append(f'"draws" is ignored: "draws_from" gives {rows:,} draws.')
    study.warnings.extend(unfair_rows_warning(study, asked or rows, "This run uses", rows))
    return asked or rows


def _outputs(file: StudyFile, model: Model, place: Place) -> tuple[str, ...]:
    for i, output in enumerate(file.outputs):
        check_known(output, model.observable, "output", place / "outputs" / i)
        if output in file.outputs[:i]:
            raise (place / "outputs" / i).error(f'the output "{output}" is listed twice')
    for i, key in enumerate(file.by):
        check_known(key, model.strata, "stratification", place / "by" / i)
    return tuple(file.outputs or model.outputs)


def _thresholds(file: StudyFile, model: Model, place: Place) -> dict[str, Threshold]:
    thresholds = {}
    for name, entry in file.thresholds.items():
        check_name(name, place / name)
        check_known(entry.output, model.observable, "output", place / name / "output")
        level, here = entry.above, place / name / "above"
        if isinstance(level, str) and NAME.fullmatch(level):
            if settings.known_parameter(model, level, here).by:
                raise here.error(f"{level} differs by stratum, so it cannot be a level")
        else:
            level = number_at(level, here)
        thresholds[name] = Threshold(entry.output, level)
    return thresholds


def _correlations(file: StudyFile, study: Study, place: Place) -> dict[tuple[str, str], float]:
    found: dict[tuple[str, str], float] = {}
    for i, entry in enumerate(file.correlations):
        for name in entry.between:
            if name not in study.factors:
                raise (place / i).error(
                    f'"{name}" is not drawn from a distribution', suggest(name, study.factors)
                )
        first, second = sorted(entry.between)
        if first == second or (first, second) in found:
            raise (place / i).error("a correlation needs a pair of different names, given once")
        found[first, second] = entry.correlation
    matrix = replace(study, correlations=found).correlation(study.factors)
    if matrix is not None and np.linalg.eigvalsh(matrix).min() < 1e-9:
        raise place.error(
            "these correlations contradict each other",
            "Weaken them, or add the missing pairs: a pair that is not listed has correlation 0.",
        )
    return found


def _idle_parameters(study: Study) -> list[str]:
    model = study.model
    if model.functions:
        return []
    used = Names(model).roots_of(model.expressions()) | {t.level for t in study.thresholds.values()}
    named = {name for scenario in study.scenarios for name in scenario.places}
    used |= set(NAME.findall(str(study.data.get("goal", ""))))
    return [f"{name} is set, but nothing in the model uses it." for name in sorted(named - used)]
