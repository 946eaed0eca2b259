"""The model that a study names, with the study's own step and dwell times."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.inputs.place import Place
from ensemble.language.checks import check_model
from ensemble.language.model import Model, Parameter
from ensemble.language.reading import (
    BUILT_IN_FOLDER,
    build_dwell,
    build_model,
    model_path,
    read_model,
    steps_per_day,
)
from ensemble.language.step_model import StepModel
from ensemble.language.values import check_known
from ensemble.study.distributions.distribution import is_distribution
from ensemble.study.schema import StudyFile
from ensemble.study.settings import read_setting
from ensemble.study.study import Entry

# Random steps are Euler steps. At this length their mean stays close to the equations' solution.
_RANDOM_STEPS_PER_DAY = 8
# For built-in models, which do not change. The explorer reads its study at every move.
_read_once = functools.cache(read_model)


def choose_model(raw: Any, folder: Path, place: Place) -> Model:
    if isinstance(raw, StepModel):
        return raw._as_model()
    if isinstance(raw, dict):
        return build_model(raw, place, "model", folder)
    if not isinstance(raw, str):
        raise place.error("the model must be a built-in name or the path of a model file")
    path = model_path(raw, folder, place)
    return _read_once(path) if path.parent == BUILT_IN_FOLDER else read_model(path)


def adjust_model(model: Model, file: StudyFile, place: Place) -> tuple[Model, list[Entry]]:
    """Apply the study's integrator, step and dwell times to the model.

    A distribution written inside a dwell time becomes a new parameter. The entries that set those
    parameters are returned with the model.
    """
    if model.functions:
        for key in ("integrator", "step", "transition_probability", "dwell", "strata", "contacts"):
            if getattr(file, key) not in (None, {}, "linear"):
                raise (place / key).error(f'"{key}" does not apply to your own step function')
        return model, []
    integrator, steps = file.integrator or model.integrator, model.steps_per_day
    if file.stochastic and integrator == "rk4":
        integrator, steps = "euler", max(steps, _RANDOM_STEPS_PER_DAY)
    if file.transition_probability == "exponential" and integrator == "rk4":
        raise (place / "transition_probability").error(
            "this applies to Euler steps, and without chance the model is solved by RK4",
            'Set "stochastic: true" or "integrator: euler", or remove this.',
        )
    if file.step is not None:
        steps = steps_per_day(file.step, place / "step")

    compartments, parameters = dict(model.compartments), dict(model.parameters)
    entries: list[Entry] = []

    def name_unknowns(raw: Any, name: str, here: Place, inside: bool) -> Any:
        if inside and (is_distribution(raw) or (isinstance(raw, dict) and "decide" in raw)):
            if name in parameters:
                raise here.error(f"the model has a parameter {name}", "Name it here, and draw it.")
            whole = name.endswith(("_order", "_shortest", "_longest"))
            parameters[name] = Parameter(np.array(np.nan), low=0, whole=whole)
            entries.append(Entry(name, {}, read_setting(name, parameters[name], raw, here), here))
            return name
        if isinstance(raw, list) and len(raw) == 2:
            ends = enumerate(zip(raw, ("shortest", "longest"), strict=True))
            return [name_unknowns(v, f"{name}_{end}", here / i, True) for i, (v, end) in ends]
        if not isinstance(raw, dict):
            return raw
        return {
            key: name_unknowns(value, name, here / key, False)
            if key in ("uniform", "gamma", "lognormal", "weibull", "table")
            else name_unknowns(value, f"{name}_{key}", here / key, True)
            for key, value in raw.items()
        }

    for name, raw in file.dwell.items():
        here = place / "dwell" / name
        check_known(name, model.dwells, "compartment with a dwell time", here)
        dwell = build_dwell(name_unknowns(raw, name, here, False), here, model.dwells[name])
        compartments[name] = replace(compartments[name], dwell=dwell)
    model = replace(
        model,
        integrator=integrator,
        steps_per_day=steps,
        transition_probability=file.transition_probability,
        compartments=compartments,
        parameters=parameters,
    )
    check_model(model)
    return model, entries
