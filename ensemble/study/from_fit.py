"""A fit's posterior as the given draws of another study."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.dynamics.interventions import Form
from ensemble.errors import suggest
from ensemble.inputs.place import Place
from ensemble.inputs.stored import open_result
from ensemble.language.model import Model
from ensemble.study.given import Given, column_targets
from ensemble.study.scenarios import Intervention
from ensemble.study.settings import Entry
from ensemble.study.study import Unknown

# A posterior means little under another structure.
_STRUCTURE = ("model", "dwell", "strata", "step", "integrator")
_NOT_THE_MODELS = (".noise", ".reporting", ".weekday", ".walk_sd", ".walk_drift")


def read_fit(
    folder: Path, region: str | None, model: Model, study: dict[str, Any], place: Place
) -> Given:
    """What the fit drew, what it held fixed, and its random walks as ramps of drawn sizes."""
    tree = open_result(folder)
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

    given, targets = Given(), column_targets(model)
    unused = []
    for name, variable in posterior.data_vars.items():
        # Chains are interleaved, so that the first draws come from all of them.
        values = variable.transpose("draw", "chain", ...).values.reshape(-1, *variable.shape[2:])
        if name in targets:
            given.values[str(name)] = values
            given.entries.append(
                Entry(*targets[str(name)], Unknown(str(name), str(name), None), place)
            )
        elif variable.attrs.get("walk_of") in model.parameters:
            _add_walk(given, variable.attrs["walk_of"], variable.attrs["every_days"], values, place)
        elif not str(name).endswith(_NOT_THE_MODELS):
            unused.append(str(name))
    if not given.entries:
        raise place.error(
            f"the fit has no parameter of the model {model.name}", "Use the fit's model."
        )
    given.entries.sort(key=lambda entry: len(entry.cell))
    for name in constants.data_vars.keys() & model.parameters.keys():
        given.fixed.append(Entry(str(name), {}, float(constants[name]), place))

    fitted = json.loads(tree.attrs["study"])
    own = json.loads(json.dumps(study, default=str))
    if changed := [key for key in _STRUCTURE if fitted.get(key) != own.get(key)]:
        given.warnings.append(
            f"The fit was made with another {' and '.join(changed)} than this study's."
        )
    if unused:
        given.warnings.append(f"The fit's draws of {', '.join(unused)} are not used by this study.")
    given.start_date = constants["day.0"].values.astype("M8[D]").item()
    return given


def _add_walk(given: Given, parameter: str, every: int, steps: np.ndarray, place: Place) -> None:
    for i, sizes in enumerate(steps.T):
        name = f"{parameter}.walk[{i * every}]"
        given.values[name] = np.ascontiguousarray(sizes)
        numbers: Any = {
            "size": Unknown(name, name, None),
            "from_day": float(i * every),
            "ramp_days": float(every),
        }
        given.walks.append(Intervention(Form(parameter, "scale", ramped=True), numbers, place))
