"""Plots of a fit."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.report import style
from ensemble.report.style import BLUE, VERMILION, legend_entry, pick, styled

_NEEDS_FIT = "This plot needs the result of a fit."


def _region_values(result: xr.DataTree, group: str, name: str, region: str | None) -> xr.DataArray:
    values = result[group].dataset[name]
    if "region" in values.dims:
        values = values.sel(region=region)
    return values.dropna(values.dims[-1], how="all")


def _fan(axes: Axes, values: xr.DataArray, colour: str, label: str) -> None:
    """Shade the bands of draws, or of stored quantiles."""
    if not values.size:
        return
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    low, lower, middle, upper, high = (
        values.sel(quantile=levels).values
        if "quantile" in values.dims
        else np.quantile(values, levels, axis=(0, 1))
    )
    dates = style.time_axis(axes, values)
    axes.fill_between(dates, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.fill_between(dates, lower, upper, color=colour, alpha=0.35, linewidth=0)
    axes.plot(dates, middle, color=colour, **legend_entry(f"{label}: median, 50% and 95%"))


@styled
def fit(
    result: xr.DataTree,
    column: str | None = None,
    region: str | None = None,
    forecast: bool = False,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot the data over the median, 50% and 95% bands of the posterior predictive distribution.

    Args:
        result: The result of a fit.
        column: The observed column. The default is the first.
        region: The region, if the fit has regions. The default is the first.
        forecast: Whether to plot the forecast instead of the fit.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    observed = style.group(result, "observed_data", _NEEDS_FIT)
    column = pick(column, observed.data_vars, "column")
    region = (
        pick(region, observed["region"].values, "region") if "region" in observed.dims else None
    )
    facts = observed[column].attrs
    title = facts["column"].replace("_", " ") + (", forecast" if forecast else "")
    figure, axes = style.new_axes(f"{region}: {title}" if region else title, 3.3, ax=ax)
    if forecast:
        style.group(result, "predictions", 'Add "forecast" to the study\'s fit section.')
    drawn = _region_values(
        result, "predictions" if forecast else "posterior_predictive", column, region
    )
    data = _region_values(result, "reported" if forecast else "observed_data", column, region)
    days, rescaled = drawn.attrs.get("span_days") or facts["period_days"], False
    has_spans = "span_days" in result.children and column in result["span_days"].data_vars
    if has_spans and (not forecast or facts["values"] == "counts"):
        # Counts over different spans can share an axis only as rates.
        scale = days / _region_values(result, "span_days", column, region)
        data = _region_values(result, "observed_data", column, region) * scale
        drawn, rescaled = drawn if forecast else drawn * scale, bool((scale != 1).any())
    _fan(axes, drawn, *((VERMILION, "Forecast") if forecast else (BLUE, "Fit")))
    label = "Reported, as a rate" if rescaled else "Reported"
    axes.plot(
        style.time_axis(axes, data), data, "o", color="black", markersize=3, **legend_entry(label)
    )
    axes.margins(x=0.02)
    units = "people"
    if facts["values"] != "levels":
        period = {1: "a day", 7: "a week"}.get(days, f"in {days} days")
        units = {False: f"new reports {period}", True: "running total"}[
            forecast and facts["values"] == "cumulative"
        ]
    elif (output := result["bands"].dataset[facts["output"]].attrs)["units"] != units:
        units = output["units"] or output["long_name"]
    style.value_axis(axes, units)
    style.legend(axes)
    return figure


@styled
def course(
    result: xr.DataTree,
    output: str | None = None,
    region: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot an output of a fitted model: its posterior median, and its 50% and 95% bands.

    With chance, this is the hidden course of the outbreak.

    Args:
        result: The result of a fit.
        output: The output. The default is the first.
        region: The region, if the fit has regions. The default is the first.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    style.group(result, "observed_data", _NEEDS_FIT)
    bands = result["bands"].dataset
    output = pick(output, bands.data_vars, "output")
    region = pick(region, bands["region"].values, "region") if "region" in bands.dims else None
    facts = bands[output].attrs
    figure, axes = style.new_axes(f"{region}: " * bool(region) + facts["long_name"], 3.3, ax=ax)
    _fan(axes, _region_values(result, "bands", output, region), BLUE, "Posterior")
    style.value_axis(axes, facts["units"] or facts["long_name"])
    style.legend(axes)
    return figure
