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
from ensemble.inputs.frames import table_argument
from ensemble.inputs.stored import open_result
from ensemble.study.reading import Source


def run(study: Source, **options: Any) -> xr.DataTree:
    """Run a Monte Carlo sweep: simulate every draw of a study's unknowns in every scenario.

    Args:
        study: The path of a study file, or a mapping with a study file's keys.
        **options: Any of the following, which match the command's flags.

    Keyword Args:
        output: The folder for the result. Without it, the result is held in memory, no file is
            left, and a stopped run cannot be resumed.
        draws: The number of draws, in place of the study's.
        seed: The random seed, in place of the study's.
        engine: "auto" (the default), "fused", "xla" or "cuda".
        precision: "float32" or "float64". The default is float32, unless a check of its accuracy
            calls for float64. A stochastic study always uses float64.
        device: "auto" (the default), "cpu" or "gpu".
        workers: The number of workers of a local Dask cluster to start.
        scheduler: The address of a running Dask cluster to join.
        cluster: The path of a file that describes the Slurm jobs to start.
        report: Whether to write report.html in `output`. The default is True.
        netcdf: Whether to write result.nc in `output` too. The default is False.
        overwrite: Whether to replace other results in `output`. The default is False.
        progress: Whether to show progress. The default is True.

    Returns:
        A tree of datasets. Among them, "prior" and "metrics" have each draw's unknowns and metrics,
        "bands" has daily quantiles and "summary" has statistics over the draws. docs/results.md
        lists them all.

    Raises:
        InputError: The study or an option is wrong.
        RunError: The run failed for another known reason, such as a full disk.

    >>> result = run({"model": "sir", "parameters": {"R0": {"uniform": [1.5, 3]}}}, draws=256)
    >>> dict(result["metrics"]["infectious_peak"].sizes)
    {'chain': 1, 'draw': 256, 'scenario': 1}
    """
    settings = read_options(options)
    return _warn_and_open(sweep_job(study, settings), settings)


def sensitivity(
    study: Source,
    *,
    methods: str | Sequence[str] = (),
    targets: str | Sequence[str] = (),
    **options: Any,
) -> xr.DataTree:
    """Estimate sensitivity indices, which measure how much each unknown drives each target.

    Args:
        study: The path of a study file, or a mapping with a study file's keys.
        methods: One or more of "sobol", "morris", "prcc", "dgsm", "elasticity" and "shapley". The
            default is the study's `sensitivity.methods`, or else "sobol".
        targets: One or more expressions of metrics, such as "dead_final", "dead_final[85+]" or
            "change(dead_final)". The default is the study's `sensitivity.targets`, or else the
            headline metrics of its outputs and, with scenarios, the change in the chief one.
        **options: The options of `run`.

    Returns:
        A tree whose dataset "indices" has a variable for each index, such as "S1" and "ST". Each
        has estimates and 95% bootstrap intervals by scenario, target and parameter.

    >>> unknowns = {"R0": {"uniform": [1.5, 3]}, "infectious_days": {"uniform": [9, 11]}}
    >>> result = sensitivity({"model": "sir", "parameters": unknowns}, targets="recovered_final")
    >>> total = result["indices"]["ST"].sel(parameter="R0", statistic="estimate")
    >>> round(total.item(), 1)
    1.0
    """
    settings = read_options(options)
    methods, targets = ([x] if isinstance(x, str) else x for x in (methods, targets))
    return _warn_and_open(sensitivity_job(study, methods, targets, settings), settings)


def fit(
    study: Source,
    *,
    data: str | os.PathLike[str] | None = None,
    until: str | datetime.date | None = None,
    **options: Any,
) -> xr.DataTree:
    """Fit a study's unknowns to data by Bayesian inference, as its `fit` section describes.

    Args:
        study: The path of a study file, or a mapping with a study file's keys.
        data: The path of a data file, in place of the study's.
        until: The last date of data to use, as a date or "YYYY-MM-DD", in place of the study's.
        **options: The options of `run`, except `engine`, `precision` and `device`. A fit always
            runs in float64, through XLA, on CPUs.

    Returns:
        A tree with ArviZ's groups, such as "posterior", "posterior_predictive" and "observed_data".
        If the study asks for a forecast, that is in "predictions".
    """
    settings = _options_of_fit(options)
    return _warn_and_open(fit_job(study, table_argument(data, "data"), until, settings), settings)


def backtest(
    study: Source,
    *,
    data: str | os.PathLike[str] | None = None,
    start: str | datetime.date | None = None,
    until: str | datetime.date | None = None,
    observed: str | os.PathLike[str] | None = None,
    **options: Any,
) -> xr.DataTree:
    """Refit and forecast at past dates with the data known then, and score the forecasts.

    Args:
        study: The path of a study file, or a mapping with its keys. It must ask for a forecast.
        data: The path of a data file, in place of the study's.
        start: The date of the first round, as a date or "YYYY-MM-DD". It is the command's `--from`.
        until: The date of the last round.
        observed: The path of a file to score against. The default is the last version of the data.
        **options: The options of `fit`.

    Returns:
        A tree whose dataset "forecasts" has each round's quantiles, "scores" has their weighted
        interval scores (WIS) and coverage, and "summary" has the means by target and horizon.
    """
    from ensemble.api.backtest_job import backtest_job

    # The flag's own name is a keyword of Python, so these are what people try.
    for name in ("from", "from_"):
        start = options.pop(name) if name in options and start is None else start
    settings = _options_of_fit(options)
    data_path, observed_path = table_argument(data, "data"), table_argument(observed, "observed")
    return _warn_and_open(
        backtest_job(study, data_path, start, until, observed_path, settings), settings
    )


def decide(study: Source, **options: Any) -> xr.DataTree:
    """Find the plan that optimises a study's `goal`, subject to its constraints.

    Args:
        study: The path of a study file, or a mapping with its keys. It needs a `goal`, and either
            numbers written as {"decide": [low, high]} or several scenarios to choose from.
        **options: The options of `run`.

    Returns:
        A tree whose dataset "decision" has the chosen values, and "goal" the objective and
        constraints with their Monte Carlo errors. Where they apply, "ranking" compares the
        scenarios, "information" has the EVPI and EVPPI, and "trade_off" has the Pareto front.

    >>> goal = {"maximise": "R0", "subject_to": [{"mean_of": "recovered_final", "at_most": 8e4}]}
    >>> result = decide({"model": "sir", "parameters": {"R0": {"decide": [1.5, 3]}}, "goal": goal})
    >>> round(result["decision"]["value"].sel(decision="R0").item(), 2)
    2.01
    """
    from ensemble.api.decide_job import decide_job

    settings = read_options(options)
    return _warn_and_open(decide_job(study, settings), settings)


def _options_of_fit(options: dict[str, Any]) -> Options:
    for name in options.keys() & {"engine", "precision", "device"}:
        raise InputError(f'the option "{name}" does not apply to a fit', "Leave it out.")
    return read_options(options)


def load(folder: str | os.PathLike[str]) -> xr.DataTree:
    """Open a stored result.

    Args:
        folder: The output folder of a finished job.

    Returns:
        The result as a tree of datasets, whose values are read from disk when they are used.
    """
    return open_result(Path(folder))


def _warn_and_open(tree: xr.DataTree, options: Options) -> xr.DataTree:
    """Issue the warnings, and return the whole result, from the output folder if there is one."""
    for message in json.loads(tree.attrs["warnings"]):
        warnings.warn(message, EnsembleWarning, stacklevel=3)
    return open_result(options.output) if options.output else tree
