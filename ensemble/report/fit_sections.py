"""The sections on a fit and its forecast."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ensemble.report import fit_plots
from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.results.highlights import single_unknowns
from ensemble.results.wording import plain_number, plain_range

_MOST_ROWS = 300


def fit_sections(result: xr.DataTree) -> Iterator[Section]:
    facts, summary = result.attrs, result["summary"].to_dataset()
    regions = summary["region"].values.tolist() if "region" in summary.dims else [None]
    single = single_unknowns(summary)
    checks = {
        k: v
        for k, v in (("r_hat", "R-hat"), ("ess_bulk", "Effective draws"))
        if k in summary["statistic"]
    }
    statistics = summary["statistic"].values.tolist()
    rows: list[list[TableCell]] = []
    for i, region in enumerate(regions[: max(1, _MOST_ROWS // len(single))]):
        for name, values in single.data_vars.items():
            stats = dict(
                zip(statistics, values.values.reshape(-1, len(statistics))[i], strict=True)
            )
            interval = plain_range(stats["eti95_lb"], stats["eti95_ub"])
            label = f"{region}: {name}" if region else str(name)
            rows.append(
                [
                    label,
                    (plain_number(stats["mean"]), interval),
                    *(plain_number(stats[k], 4) for k in checks),
                ]
            )
    table = ReportTable(
        ["Parameter", "Mean (95% credible interval)", *checks.values()],
        rows,
        "summary.csv has every row.",
    )
    how = (
        "sampled by NUTS"
        if facts["method"] == "nuts"
        else "approximated by a normal distribution (Laplace)"
    )
    answer = Section(
        "The answer",
        text=[
            f"The model was fitted to data up to {facts['until']}. The posterior was {how}, with "
            f"{facts['draws']:,} draws."
        ],
        caution="These ranges show what the data allow if the model and its priors are right.",
    )
    answer.text.extend(_check_in_words(result))
    if "predictions" in result.children:
        answer.tables.append(_forecast_table(result, regions))
    if len(regions) == 1:
        answer.tables.append(table)
    yield answer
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
    yield Section("The fit and the data", text=list(_spans_in_words(result)), pictures=pictures)
    if len(regions) > 1:
        yield Section("Parameters by region", tables=[table], folded=True)


def _check_in_words(result: xr.DataTree) -> Iterator[str]:
    stats = result["sample_stats"].dataset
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
