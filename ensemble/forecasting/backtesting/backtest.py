"""Forecasts every round, scores them, and writes the result."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ensemble.errors import InputError
from ensemble.execution.runner import Runner
from ensemble.forecasting import hub_files
from ensemble.forecasting.backtesting.datasets import backtest_datasets
from ensemble.forecasting.backtesting.outcomes import Outcomes
from ensemble.forecasting.backtesting.rounds import Round
from ensemble.forecasting.backtesting.task import RoundForecast, RoundTask
from ensemble.forecasting.matching import describe_forecast
from ensemble.inference.fitting import finish_result
from ensemble.inference.request import FitRequest
from ensemble.inputs.tables.csv_output import write_csv
from ensemble.results.group_tables import scored_rows
from ensemble.results.store import Store
from ensemble.self_check.check import review
from ensemble.study.study import Study

ROUNDS_FOLDER = "rounds"
_MOST_WARNINGS = 20


def backtest(
    study: Study,
    request: FitRequest,
    rounds: Sequence[Round],
    outcomes: Outcomes,
    warnings: Sequence[str],
    runner: Runner,
    folder: Path,
    **facts: str,
) -> xr.DataTree:
    """Runs the rounds and stores the result in `folder`. `facts` are its further attributes."""
    chunks = [range(i, i + 1) for i in range(len(rounds))]
    task = RoundTask(study, request, rounds)
    results = list(runner.map(task, RoundForecast, chunks, "rounds"))
    round_warnings = list(_merged_warnings(rounds, results))
    if not any(result.regions for result in results):
        raise request.place.error(f"no round could be fitted. {' '.join(round_warnings[:3])}")
    rounds = [round_ for round_, result in zip(rounds, results, strict=True) if result.regions]
    results = [result for result in results if result.regions]

    datasets = backtest_datasets(request, rounds, results, outcomes)
    forecast_count = datasets["forecasts"]["forecast"].isel(quantile=0).count().item()
    warnings = [*study.warnings, *review(study, request.outputs), *warnings, *outcomes.notes]
    if unscored := forecast_count - datasets["scores"]["wis"].count().item():
        lacks_region = unscored == forecast_count and not (request.section.region or outcomes.notes)
        warnings.append(
            f"{unscored:,} of {forecast_count:,} forecasts have no observation, and are not scored."
            + ' Their location is "all". To name it, set "region" under "fit".' * lacks_region
        )
    store = Store(folder)
    for name, dataset in datasets.items():
        store.write(name, dataset)
    for name in ("summary", "scores"):
        write_csv(folder / f"{name}.csv", *scored_rows(datasets[name]))
    rejected = _write_forecasts(folder, study, request, rounds, results)
    return finish_result(
        "backtest",
        store,
        study,
        request,
        results,
        {"summary": datasets["summary"]},
        [*warnings, *rejected, *round_warnings],
        rounds=len(rounds),
        first_round=str(rounds[0].reference),
        last_round=str(rounds[-1].reference),
        forecast=describe_forecast(folder / hub_files.FORECAST, hub_files.spans_by_target(request)),
        **facts,
    )


def _write_forecasts(
    folder: Path,
    study: Study,
    request: FitRequest,
    rounds: Sequence[Round],
    results: Sequence[RoundForecast],
) -> list[str]:
    """Writes a file of all rounds, and a hub's file for each. Warns if the hub would reject one."""

    def rows(round_: Round, result: RoundForecast) -> Iterator[list[hub_files.Cell]]:
        return hub_files.hub_rows(request, result.fitted(round_), result.values)

    by_day, rejected = rounds[0].usable[0].by_day, {}
    all_rows = itertools.chain.from_iterable(map(rows, rounds, results))
    hub_files.write_rows(folder / hub_files.FORECAST, study, request, all_rows, by_day)
    if request.section.forecast and request.section.forecast.hub:
        (folder / ROUNDS_FOLDER).mkdir(exist_ok=True)
        for round_, result in zip(rounds, results, strict=True):
            fitted, reference = result.fitted(round_), np.datetime64(round_.reference)
            hub_files.write_hub_file(
                folder / ROUNDS_FOLDER, study, request, fitted, result.values, reference
            )
            try:
                hub_files.check_for_hub(request, fitted, result.values)
            except InputError as error:
                rejected[round_.reference] = error.cause
    return [
        f"In {len(rejected):,} of {len(rounds):,} rounds, such as {date}, {cause}."
        for date, cause in list(rejected.items())[:1]
    ]


def _merged_warnings(rounds: Sequence[Round], results: Sequence[RoundForecast]) -> Iterator[str]:
    """Merges warnings that begin alike, and keeps the wording of the last round that has each."""
    alike: dict[str, dict[str, str]] = {}
    for round_, result in zip(rounds, results, strict=True):
        for text in result.warnings:
            beginning = "".join(itertools.takewhile(lambda c: not c.isdigit() and c != "(", text))
            alike.setdefault(beginning or text, {})[str(round_.reference)] = text
    for texts in list(alike.values())[:_MOST_WARNINGS]:
        date, text = list(texts.items())[-1]
        if len(texts) == len(rounds) and len(set(texts.values())) == 1:
            yield text
        else:
            yield f"In {len(texts):,} of {len(rounds):,} rounds, such as {date}: {text}"
    if len(alike) > _MOST_WARNINGS:
        yield f"{len(alike) - _MOST_WARNINGS} more warnings are left out. A fit shows its own."
