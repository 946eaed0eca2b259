"""The functions that users call from Python."""

import datetime
import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from ensemble.api.jobs import fit_job, sensitivity_job, sweep_job
from ensemble.api.options import Options, read_options
from ensemble.errors import EnsembleWarning, InputError
from ensemble.inputs.stored import open_result
from ensemble.study.reading import Source


def run(study: Source, **options: Any) -> xr.DataTree:
    """Sweep a study, given as a path or as a mapping with a study file's keys.

    The options are the command's flags: `output`, `draws`, `seed`, `engine`, `precision`,
    `device`, `workers`, `scheduler`, `cluster`, `report`, `netcdf`, `overwrite` and `progress`.
    Without `output` the result is held in memory, and no file is left.

    >>> result = run({"model": "sir", "parameters": {"R0": {"uniform": [1.5, 3]}}}, draws=256)
    >>> dict(result["metrics"]["infectious_peak"].sizes)
    {'chain': 1, 'draw': 256, 'scenario': 1}
    """
    chosen = read_options(options)
    return _delivered(sweep_job(study, chosen), chosen)


def sensitivity(
    study: Source,
    *,
    methods: str | Sequence[str] = (),
    targets: str | Sequence[str] = (),
    **options: Any,
) -> xr.DataTree:
    """Find which unknowns drive the targets. The options are those of `run`.

    `methods` are among sobol (the default), morris, prcc, dgsm, elasticity and shapley.
    `targets` are metrics, such as "dead_final".

    >>> unknowns = {"R0": {"uniform": [1.5, 3]}, "infectious_days": {"uniform": [9, 11]}}
    >>> result = sensitivity({"model": "sir", "parameters": unknowns}, targets="recovered_final")
    >>> total = result["indices"]["ST"].sel(parameter="R0", statistic="estimate")
    >>> round(total.item(), 1)
    1.0
    """
    chosen = read_options(options)
    methods, targets = ([x] if isinstance(x, str) else x for x in (methods, targets))
    return _delivered(sensitivity_job(study, methods, targets, chosen), chosen)


def fit(
    study: Source,
    *,
    data: str | os.PathLike[str] | None = None,
    until: str | datetime.date | None = None,
    **options: Any,
) -> xr.DataTree:
    """Fit a study's model to data. `data` and `until` replace those in its `fit` section.

    The options are those of `run`, but for `engine`, `precision` and `device`: a fit always runs
    in float64, through XLA, on CPUs.
    """
    chosen = _options_of_fit(options)
    return _delivered(fit_job(study, Path(data) if data else None, until, chosen), chosen)


def backtest(
    study: Source,
    *,
    data: str | os.PathLike[str] | None = None,
    start: str | datetime.date | None = None,
    until: str | datetime.date | None = None,
    observed: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.DataTree:
    """Forecast again at past dates from what was known then, and score the forecasts.

    The rounds run from `start`, the command's `--from`, to `until`. They are scored against the
    file `observed`, or else the last version of the data. The options are those of `fit`.
    """
    from ensemble.api.backtest_job import backtest_job

    # The flag's own name is a keyword of Python, so these are what people try.
    for name in ("from", "from_"):
        start = options.pop(name) if name in options and start is None else start
    chosen = _options_of_fit(options)
    data_path, observed_path = (Path(path) if path else None for path in (data, observed))
    return _delivered(backtest_job(study, data_path, start, until, observed_path, chosen), chosen)


def decide(study: Source, **options: Any) -> xr.DataTree:
    """Find the plan that best serves a study's `goal`. The options are those of `run`.

    >>> goal = {"maximise": "R0", "subject_to": [{"mean_of": "recovered_final", "at_most": 8e4}]}
    >>> result = decide({"model": "sir", "parameters": {"R0": {"decide": [1.5, 3]}}, "goal": goal})
    >>> round(result["decision"]["value"].sel(decision="R0").item(), 2)
    2.01
    """
    from ensemble.api.decide_job import decide_job

    chosen = read_options(options)
    return _delivered(decide_job(study, chosen), chosen)


def _options_of_fit(options: dict[str, Any]) -> Options:
    for name in options.keys() & {"engine", "precision", "device"}:
        raise InputError(f'the option "{name}" does not apply to a fit', "Leave it out.")
    return read_options(options)


def load(folder: str | os.PathLike[str]) -> xr.DataTree:
    """Open the result in a folder. Values are read from disk when they are used."""
    return open_result(Path(folder))


def _delivered(tree: xr.DataTree, options: Options) -> xr.DataTree:
    for message in json.loads(tree.attrs["warnings"]):
        warnings.warn(message, EnsembleWarning, stacklevel=3)
    return open_result(options.output) if options.output else tree
