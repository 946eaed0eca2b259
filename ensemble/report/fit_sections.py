"""The sections on a fit and its forecast."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ensemble.report import fit_plots
from ensemble.report.fit_unknowns import unknown_sections
from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.results.fit_findings import METHODS, day_in_words, findings
from ensemble.results.wording import plain_number, plain_probability, plain_range

_MOST_ROWS = 300


def fit_sections(result: xr.DataTree) -> Iterator[Section]:
    facts, summary, bands = result.attrs, result["summary"].dataset, result["bands"].dataset
    regions = bands["region"].values.tolist() if "region" in bands.dims else [None]
    places = f" in {len(regions):,} regions" * (len(regions) > 1)
    yield Section(
        "The answer",
        findings=findings(result),
        text=[
            f"The model was fitted to reports{places} up to "
            f"{day_in_words(np.datetime64(facts['until']))}."
        ],
        caution="If the model and its assumptions are right, there is a 95% chance that each range "
        "holds the true value.",
    )
    views = [False, True] if "predictions" in result.children else [False]
    pictures = [
        Picture(
            partial(fit_plots.fit, result, str(column), region, forecast),
            f"Fit to {column} {region or ''}",
        )
        for region in regions
        for column in result["observed_data"].data_vars
        for forecast in views
    ]
    tables = [_forecast_table(result, regions)] if "predictions" in result.children else []
    yield Section(
        "The fit and the data",
        text=list(_spans_in_words(result)),
        pictures=pictures,
        tables=tables,
    )
    if "filter" in result.children:
        yield Section(
            "The hidden course of the outbreak",
            text=["These are the true numbers behind the reports, as far as the data show them."],
            pictures=[
                Picture(partial(fit_plots.course, result, str(name), region), f"Course of {name}")
                for region in regions
                for name in result["bands"].data_vars
            ],
        )
    if summary:
        yield from unknown_sections(result, regions)
    how = f"It has {facts['draws']:,} draws, by {METHODS[facts['method']]}."
    yield Section(
        "How the fit was checked",
        text=[how, *_check_in_words(result)],
        tables=[_check_table(result, regions)] if "data_checks" in result.children else [],
        folded=len(regions) > 1,
    )


def _check_table(result: xr.DataTree, regions: list[str | None]) -> ReportTable:
    checks = result["data_checks"].dataset
    names = [
        f"{region}: {column}" if region else column
        for region in regions
        for column in checks["column"].values.tolist()
    ]
    columns = [
        names,
        [x.replace("_", " ") or "none" for x in checks["fault"].values.ravel().tolist()],
        *(map(plain_probability, checks[k].values.ravel()) for k in ("coverage50", "coverage95")),
        *(
            [plain_number(round(x, 2)) for x in checks[k].values.ravel()]
            for k in ("dispersion", "autocorrelation")
        ),
    ]
    return ReportTable(
        [
            "Reports",
            "Fault",
            "In the 50% band",
            "In the 95% band",
            "Dispersion",
            "Auto\u00adcorrelation",
        ],
        sorted(zip(*columns, strict=True), key=lambda row: row[1] == "none")[:_MOST_ROWS],
        "Posterior predictive checks. A sound fit's residuals have a dispersion near 1 and an "
        "autocorrelation near 0, or a little less.",
    )


def _check_in_words(result: xr.DataTree) -> Iterator[str]:
    stats = result["sample_stats"].dataset
    if "filter" in result.children:
        yield "Each report was checked against its prediction from the earlier reports alone."
    if "corrected" in stats:
        corrected = stats["corrected"].any(["chain", "draw"])
        where = f" in {int(corrected.sum())} of {corrected.size} regions" * (corrected.size > 1)
        yield (
            f"The normal approximation failed its test{where}, so Hamiltonian Monte Carlo "
            "corrected the draws with the exact density."
            if corrected.any()
            else "The normal approximation passed its test against the exact density."
        )


def _spans_in_words(result: xr.DataTree) -> Iterator[str]:
    for spans in result["span_days"].data_vars.values() if "span_days" in result.children else ():
        if spans.size:
            least, most = int(spans.min()), int(spans.max())
            days = f"{least} to {most}" if least < most else str(most)
            yield (
                f'Each fitted count of "{spans.attrs["column"]}" covers {days} '
                f"{'day' if most == 1 else 'days'}, and is drawn at the last."
            )


def _forecast_table(result: xr.DataTree, regions: list[str | None]) -> ReportTable:
    rows: list[list[TableCell]] = []
    for variable in result["predictions"].data_vars.values():
        values = variable.values.reshape(-1, len(regions), variable.sizes["date"])
        for i, region in enumerate(regions[:_MOST_ROWS]):
            for last in np.flatnonzero(np.isfinite(values[0, i]))[-1:]:
                low, middle, high = np.quantile(values[:, i, last], [0.025, 0.5, 0.975])
                name, date = (
                    variable.attrs["column"],
                    str(variable["date"].values[last].astype("M8[D]")),
                )
                if variable.attrs.get("span_days") == 7:
                    date = f"week ending {date}"
                rows.append(
                    [
                        f"{region}: {name}" if region else name,
                        date,
                        (plain_number(middle), plain_range(low, high)),
                    ]
                )
    return ReportTable(
        ["Forecast", "Date", "Median (95% range)"],
        rows,
        "forecast.csv has every date and quantile.",
    )
