"""The functions that users call from Python."""

import datetime
import functools
import inspect
import json
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ParamSpec, TypeAlias

import pandas as pd
import xarray as xr

from ensemble.api.jobs import fit_job, sensitivity_job, sweep_job
from ensemble.api.notebook import present
from ensemble.api.options import Device, DrawsFormat, Engine, Options, Precision, read_options
from ensemble.errors import EnsembleWarning, InputError, suggest
from ensemble.execution.progress import in_notebook, status_line
from ensemble.inputs.frames import table_argument
from ensemble.inputs.stored import open_result
from ensemble.results.group_tables import group_table
from ensemble.study.reading import Source

PathLike = str | os.PathLike[str]
TableLike: TypeAlias = PathLike | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset
Arguments = ParamSpec("Arguments")

_DESCRIBED_ARGUMENT = re.compile(r"^( +)(\w+): .*\n(?:\1 +.*\n)*", re.MULTILINE)
_option_docs: dict[str, str] = {}


def _with_options(job: Callable[Arguments, xr.DataTree]) -> Callable[Arguments, xr.DataTree]:
    """Refuse a wrong keyword with a hint, and describe the options as the first job does."""
    names = list(inspect.signature(job).parameters)
    if job.__doc__:
        text = inspect.cleandoc(job.__doc__)  # Python 3.13 has done so already, and 3.11 has not.
        described = {match[2]: match[0] for match in _DESCRIBED_ARGUMENT.finditer(text)}
        _option_docs.update(described | _option_docs)
        missing = "".join(_option_docs[name] for name in names if name not in described)
        job.__doc__ = text.replace("\nReturns:", f"{missing}\nReturns:", 1)

    @functools.wraps(job)
    def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> xr.DataTree:
        for name in sorted(keywords.keys() - names):
            # The flag's own name is a keyword of Python, so these are what people try.
            if name in ("from", "from_") and "start" in names and keywords.get("start") is None:
                keywords["start"] = keywords.pop(name)
            elif name in Options.model_fields:
                cause = f'the option "{name}" does not apply to {job.__name__}'
                raise InputError(cause, "Leave it out.")
            else:
                raise InputError(f'options: unknown key "{name}"', suggest(name, names))
        return job(*args, **keywords)

    return checked


@_with_options
def run(
    study: Source,
    *,
    output: PathLike | None = None,
    draws: int | None = None,
    seed: int | None = None,
    engine: Engine = "auto",
    precision: Precision | None = None,
    device: Device = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    report: bool = True,
    netcdf: bool = False,
    draws_as: DrawsFormat | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Run a Monte Carlo sweep: simulate every draw of a study's unknowns in every scenario.

    Args:
        study: The path of a study file, or a mapping with a study file's keys.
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
        draws_as: "csv" or "parquet", to write each group of draws as a table in `output` too.
        overwrite: Whether to replace other results in `output`. The default is False.
        progress: Whether to show progress and, in a notebook, the headline table. The default
            is True.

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
    return _result(locals(), sweep_job, study)


@_with_options
def sensitivity(
    study: Source,
    *,
    methods: str | Sequence[str] = (),
    targets: str | Sequence[str] = (),
    output: PathLike | None = None,
    draws: int | None = None,
    seed: int | None = None,
    engine: Engine = "auto",
    precision: Precision | None = None,
    device: Device = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    report: bool = True,
    netcdf: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Estimate sensitivity indices, which measure how much each unknown drives each target.

    Args:
        study: The path of a study file, or a mapping with a study file's keys.
        methods: One or more of "sobol", "morris", "prcc", "dgsm", "elasticity" and "shapley". The
            default is the study's `sensitivity.methods`, or else "sobol".
        targets: One or more expressions of metrics, such as "dead_final", "dead_final[85+]" or
            "change(dead_final)". The default is the study's `sensitivity.targets`, or else the
            headline metrics of its outputs and, with scenarios, the change in the chief one.

    Returns:
        A tree whose dataset "indices" has a variable for each index, such as "S1" and "ST". Each
        has estimates and 95% bootstrap intervals by scenario, target and parameter.

    >>> unknowns = {"R0": {"uniform": [1.5, 3]}, "infectious_days": {"uniform": [9, 11]}}
    >>> result = sensitivity({"model": "sir", "parameters": unknowns}, targets="recovered_final")
    >>> total = result["indices"]["ST"].sel(parameter="R0", statistic="estimate")
    >>> round(total.item(), 1)
    1.0
    """
    methods, targets = ([x] if isinstance(x, str) else x for x in (methods, targets))
    return _result(locals(), sensitivity_job, study, methods, targets)


@_with_options
def fit(
    study: Source,
    *,
    data: TableLike | None = None,
    until: str | datetime.date | None = None,
    output: PathLike | None = None,
    draws: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    report: bool = True,
    netcdf: bool = False,
    draws_as: DrawsFormat | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Fit a study's unknowns to data by Bayesian inference, as its `fit` section describes.

    A fit always computes in float64, on CPUs, so it takes no `engine`, `precision` or `device`.

    Args:
        study: The path of a study file, or a mapping with a study file's keys.
        data: A table or the path of one, in place of the study's.
        until: The last date of data to use, as a date or "YYYY-MM-DD", in place of the study's.

    Returns:
        A tree with ArviZ's groups, such as "posterior", "posterior_predictive" and "observed_data".
        If the study asks for a forecast, that is in "predictions".
    """
    return _result(locals(), fit_job, study, table_argument(data, "data"), until)


@_with_options
def backtest(
    study: Source,
    *,
    data: TableLike | None = None,
    start: str | datetime.date | None = None,
    until: str | datetime.date | None = None,
    observed: TableLike | None = None,
    output: PathLike | None = None,
    draws: int | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    report: bool = True,
    netcdf: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Refit and forecast at past dates with the data known then, and score the forecasts.

    Args:
        study: The path of a study file, or a mapping with its keys. It must ask for a forecast.
        data: A table or the path of one, in place of the study's.
        start: The date of the first round, as a date or "YYYY-MM-DD". It is the command's `--from`.
        until: The date of the last round.
        observed: A table to score against, or its path. The default is the data's last version.

    Returns:
        A tree whose dataset "forecasts" has each round's quantiles, "scores" has their weighted
        interval scores (WIS) and coverage, and "summary" has the means by target and horizon.
    """
    from ensemble.api.backtest_job import backtest_job

    source, truth = table_argument(data, "data"), table_argument(observed, "observed")
    return _result(locals(), backtest_job, study, source, start, until, truth)


@_with_options
def decide(
    study: Source,
    *,
    output: PathLike | None = None,
    draws: int | None = None,
    seed: int | None = None,
    engine: Engine = "auto",
    precision: Precision | None = None,
    device: Device = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    cluster: PathLike | None = None,
    report: bool = True,
    netcdf: bool = False,
    draws_as: DrawsFormat | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> xr.DataTree:
    """Find the plan that optimises a study's `goal`, subject to its constraints.

    Args:
        study: The path of a study file, or a mapping with its keys. It needs a `goal`, and either
            numbers written as {"decide": [low, high]} or several scenarios to choose from.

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

    return _result(locals(), decide_job, study)


def load(folder: PathLike | xr.DataTree) -> xr.DataTree:
    """Open a stored result.

    Args:
        folder: The output folder of a finished job. A result in memory is returned as it is.

    Returns:
        The result as a tree of datasets, whose values are read from disk when they are used.
    """
    if isinstance(folder, xr.DataTree):
        return folder
    result = open_result(Path(folder))
    present(result, now=False)
    return result


def table(result: xr.DataTree | PathLike, group: str) -> pd.DataFrame:
    """Return one group of a result as a tidy DataFrame.

    A group that has a CSV file, such as "bands" or "summary", has that file's columns. A group of
    draws, such as "metrics" or "posterior", has a row for each draw and a column for each variable.

    Args:
        result: A result, or its folder.
        group: The group's name.

    Returns:
        The table, with every label in a column and none in the index.

    >>> result = run({"model": "sir", "parameters": {"R0": {"uniform": [1.5, 3]}}}, draws=256)
    >>> list(table(result, "bands").columns)
    ['output', 'scenario', 'quantile', 'day', 'value']
    """
    tree = load(result)
    if group not in tree.children:
        raise InputError(f'this result has no group "{group}"', suggest(str(group), tree.children))
    return group_table(tree, group) if tree[group].data_vars else pd.DataFrame()


def _result(
    keywords: Mapping[str, Any], job: Callable[..., xr.DataTree], *arguments: Any
) -> xr.DataTree:
    """Run a job with the options among the keywords, issue its warnings, and return all of it."""
    options = read_options({k: v for k, v in keywords.items() if k in Options.model_fields})
    with status_line(options.progress):
        tree = job(*arguments, options)
    result = open_result(options.output) if options.output else tree
    present(result, now=options.progress and in_notebook())
    for message in json.loads(tree.attrs["warnings"]):
        warnings.warn(message, EnsembleWarning, stacklevel=4)
    return result
