"""Plots of a backtest."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ensemble.report import style
from ensemble.report.style import BLUE, GREY, VERMILION, legend_entry, styled


@styled
def forecasts_over_outcomes(result: xr.DataTree, target: str, region: str) -> Figure:
    """Plot forecasts over the final reports, skipping a round that overlaps the last one drawn."""
    figure, axes = style.new_axes(target if region == "all" else f"{region}: {target}", 3.0)
    forecasts = result["forecasts"].to_dataset().sel(target=target, region=region).load()
    label, free_from = legend_entry("Forecasts: median, 50% and 95%"), None
    for i in np.flatnonzero(forecasts["days_ahead"].notnull().all("horizon").values):
        dates = forecasts["round"].values[i] + forecasts["days_ahead"].values[i].astype("m8[D]")
        if free_from is not None and dates[0] <= free_from:
            continue
        levels = forecasts["forecast"].isel(round=i).sel(quantile=[0.025, 0.25, 0.5, 0.75, 0.975])
        low, lower, middle, upper, high = levels.values.T
        for bottom, top, alpha in ((low, high, 0.2), (lower, upper, 0.35)):
            # A single date has no width, so it is drawn as a thick line.
            width = 0 if len(dates) > 1 else 4
            axes.fill_between(dates, bottom, top, color=VERMILION, alpha=alpha, linewidth=width)
        axes.plot(dates, middle, color=VERMILION, marker="" if len(dates) > 1 else "_", **label)
        label, free_from = {}, dates[-1]
    reported = result["reported"].dataset["value"].sel(target=target, region=region)
    dates = style.time_axis(axes, reported)
    axes.plot(dates, reported, "o", color="black", markersize=2, **legend_entry("Finally reported"))
    axes.margins(x=0.02)
    style.value_axis(axes, target)
    style.legend(axes)
    return figure


@styled
def coverage_by_horizon(result: xr.DataTree, target: str) -> Figure:
    figure, axes = style.new_axes(f"Outcomes inside the intervals: {target}", 3.0)
    summary = result["summary"].to_dataset().sel(target=target).drop_sel(horizon="all")
    horizons = [int(horizon) for horizon in summary["horizon"].values]
    for level, colour, marker in ((95, BLUE, "o"), (50, VERMILION, "s")):
        axes.axhline(level / 100, color=GREY, linestyle=":", linewidth=1)
        covered = summary[f"coverage{level}"]
        axes.plot(
            horizons, covered, color=colour, marker=marker, **legend_entry(f"{level}% interval")
        )
    axes.set(xlabel="Horizon", ylabel="Coverage", ylim=(-0.03, 1.03))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(axes)
    return figure
