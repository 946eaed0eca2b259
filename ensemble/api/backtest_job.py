"""The job behind `ensemble backtest`."""

import datetime
from dataclasses import replace
from typing import TYPE_CHECKING

from pydantic import Field

from ensemble.api.jobs import run_job
from ensemble.api.options import Options
from ensemble.forecasting.backtesting.backtest import backtest
from ensemble.forecasting.backtesting.outcomes import Outcomes
from ensemble.forecasting.backtesting.rounds import read_rounds
from ensemble.forecasting.fitting import prepare
from ensemble.inference.data.reading import open_data
from ensemble.inference.data.timing import check_series, timing_warnings
from ensemble.inference.request import read_request
from ensemble.inference.samplers import nuts
from ensemble.inputs.frames import TableSource, stored_reference
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.schema import Day, Strict, validate
from ensemble.study.decisions import refuse_decisions
from ensemble.study.reading import Source, read_study
from ensemble.study.study import fingerprint

if TYPE_CHECKING:
    import xarray as xr


class _Start(Strict):
    date: Day | None = Field(None, alias="from")


def backtest_job(
    source: Source,
    data: TableSource | None,
    start: str | datetime.date | None,
    until: str | datetime.date | None,
    observed: TableSource | None,
    options: Options,
) -> "xr.DataTree":
    study = read_study(source, options.draws, options.seed, data)
    refuse_decisions(study, "backtest")
    request = read_request(study, data, until, options.draws)
    if not request.section.forecast:
        raise request.place.error("a backtest needs a forecast", "Add forecast: {weeks: 4}.")
    if request.section.method == "nuts":
        nuts.require_sampler()
    first = validate(_Start, {"from": start}, Place("option")).date
    file = open_data(study, request)
    outcomes = Outcomes(study, request, file, observed)
    rounds, warnings = read_rounds(study, request, file, first)
    # Check the last round, which has the most data, so that an error shows before any fit runs.
    prepare(study, request, rounds[-1].regions)
    all_regions = [region for round_ in rounds for region in round_.usable]
    check_series(study, request, all_regions)
    warnings += timing_warnings(study, request, all_regions)
    data_identities = [
        fingerprint(str(round_.as_of), [region.identity for region in round_.regions])
        for round_ in rounds
    ]
    resolved = {**study.data, "draws": request.chains * request.draws_per_chain}
    resolved["fit"] = {**resolved["fit"], "data": stored_reference(request.data)}
    study = replace(study, data=resolved, identity=fingerprint(study.identity, data_identities))
    facts = {
        "start": str(rounds[0].as_of),
        "until": str(rounds[-1].as_of),
        "observed": str(observed or ""),
    }
    return run_job(
        "backtest",
        study,
        options,
        None,
        lambda runner, folder: backtest(
            study, request, rounds, outcomes, warnings, runner, folder, **facts
        ),
    )
