"""A fit together with its forecast: adds the hub's checks and files to `inference/fitting.py`."""

from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from ensemble.execution.runner import Runner
from ensemble.forecasting.hub_files import check_for_hub, write_forecast
from ensemble.inference.data.regions import Region
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.fitting import build_posterior, fit_regions, usable_regions
from ensemble.inference.request import FitRequest
from ensemble.study.study import Study


def prepare(study: Study, request: FitRequest, regions: Sequence[Region]) -> Posterior:
    """Builds the posterior, but first refuses a forecast that the hub would reject."""
    check_for_hub(request, usable_regions(study, request, regions))
    return build_posterior(study, request, regions)


def fit(
    posterior: Posterior, regions: Sequence[Region], runner: Runner, folder: Path
) -> xr.DataTree:
    return fit_regions(posterior, regions, runner, folder, write_forecast)
