"""Values that follow from a fit's unknowns: the model's derived constants, and R0."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ensemble.dynamics.scope import Scope
from ensemble.inference.data.regions import Region
from ensemble.inference.data.timing import alignment_of
from ensemble.inference.summary import summarise
from ensemble.study.binding import Binding
from ensemble.study.reproduction import is_r0, reproduction_numbers
from ensemble.study.series.alignment import aligned
from ensemble.study.study import Study

# Each R0 takes its own next-generation matrix, so regions share the draws. Each needs the least for
# an interval, and so many regions get none.
_MATRICES, _LEAST_DRAWS, _MOST_REGIONS = 1000, 200, 12


def study_in(study: Study, region: Region) -> Study:
    """The study's baseline as it was fitted in a region, with its constants and series."""
    baseline = study.scenarios[0]
    constants = {n: np.full_like(baseline.parameters[n], x) for n, x in region.constants.items()}
    own = replace(baseline, parameters={**baseline.parameters, **constants})
    return aligned(replace(study, scenarios=(own,)), alignment_of(study, region))


def derived_summary(study: Study, regions: Sequence[Region], posterior: xr.Dataset) -> xr.Dataset:
    """Summarises the values on day 0, before any intervention, that vary between draws.

    They are the model's `derived` names that are one number and depend on parameters alone. R0 is
    added if the model has no such name.
    """
    if not study.scenarios[0].unknowns:
        return xr.Dataset()
    model, names = study.model, study.layout.names
    constants = [
        name
        for name in ([] if model.functions else model.derived)
        if names.roots([name]) <= model.parameters.keys() and not names.strata_of(name)
    ]
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    matrices = max(_LEAST_DRAWS, _MATRICES // len(regions))
    adds_r0 = len(regions) <= _MOST_REGIONS and not any(map(is_r0, [*model.parameters, *constants]))
    rows = np.linspace(0, count - 1, min(count, matrices)).astype(int)
    found: dict[str, list[np.ndarray]] = {}
    for i, region in enumerate(regions if constants or adds_r0 else ()):
        own = study_in(study, region)
        draws = {u.name: posterior[u.name].values[..., i].ravel() for u in own.unknowns}
        values = _constants(own, constants, draws, count)
        if adds_r0:
            values["R0"] = reproduction_numbers(own, {k: x[rows] for k, x in draws.items()})
        for name, each in values.items():
            found.setdefault(name, []).append(each)
    variables = {}
    for name, by_region in found.items():
        stacked = np.stack(by_region, -1)[None]
        # What cancels to a constant differs between draws only by rounding.
        if np.isfinite(stacked).all() and not np.allclose(stacked, stacked[:, :1], 1e-7, 0):
            drawn = xr.Dataset({name: (("chain", "draw", "region"), stacked)})
            variables[name] = summarise(drawn, False)[name].assign_attrs(draws=stacked.shape[1])
    return xr.Dataset(variables, {"region": posterior["region"]})


@np.errstate(all="ignore")
def _constants(
    study: Study, names: Sequence[str], draws: Mapping[str, np.ndarray], count: int
) -> dict[str, np.ndarray]:
    binding, start = Binding(study), np.float64(0)
    parameters, control = binding.bind(binding.matrix(0, draws, count))
    parameters |= control.before_interventions(parameters, start, None, start)
    scope = Scope(study.layout, parameters)
    return {name: np.broadcast_to(np.ravel(scope[name]), count) for name in names}
