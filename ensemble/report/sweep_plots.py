"""Plots of a sweep. Where an output, a metric or a scenario is left out, the first is drawn."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.report import style
from ensemble.report.style import BLUE, GREY, VERMILION, legend_entry, pick, styled
from ensemble.results.highlights import key_metric, totals

_CURVES, _POINTS, _MOST_ROWS = 6, 2000, 30
_NEEDS_SWEEP = "This plot needs the result of a sweep."


def _select(result: xr.DataTree, output: str | None, scenario: str | None) -> tuple[str, str]:
    daily = style.group(result, "bands", _NEEDS_SWEEP)
    style.group(result, "metrics", _NEEDS_SWEEP)
    names = totals(result)
    return names[pick(output, names, "output")], pick(
        scenario, daily["scenario"].values, "scenario"
    )


def _title(result: xr.DataTree, text: str, scenario: str) -> str:
    return f"{text}: {scenario}" if result["bands"].sizes["scenario"] > 1 else text


@styled
def bands(
    result: xr.DataTree,
    output: str | None = None,
    scenario: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot a fan chart of an output: its daily median, and its 50% and 95% bands.

    It also shows the envelope of the central 50% of whole trajectories, a few single draws, and any
    threshold on the output.

    Args:
        result: The result of a sweep.
        output: The output, such as "infectious". The default is the first.
        scenario: The scenario. The default is the first.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    name, scenario = _select(result, output, scenario)
    figure, axes = style.new_axes(
        _title(result, result["bands"].dataset[name].attrs["long_name"], scenario), 4.0, ax=ax
    )
    _fan(axes, result, name, scenario)
    style.legend(axes)
    return figure


@styled
def all_bands(result: xr.DataTree, most: int = 12) -> Figure:
    """Plot the baseline's fan charts in a grid, for up to `most` outputs."""
    names = list(totals(result).values())[:most]
    columns = min(3, len(names))
    rows = -(-len(names) // columns)
    figure = style.new_figure(style.WIDTH * columns, 3.2 * rows + 0.6)
    for i, name in enumerate(names):
        axes, scenario = figure.add_subplot(rows, columns, i + 1), _select(result, None, None)[1]
        axes.set_title(
            style.sentence(
                _title(result, result["bands"].dataset[name].attrs["long_name"], scenario)
            )
        )
        _fan(axes, result, name, scenario)
    richest = max(figure.axes, key=lambda axes: len(axes.lines))
    style.legend(richest, 2 * columns)
    return figure


def _fan(axes: Axes, result: xr.DataTree, name: str, scenario: str) -> None:
    daily = result["bands"].dataset[name].sel(scenario=scenario)
    time = style.time_axis(axes, daily)
    _shade(axes, time, result, daily)
    if "curve_bands" in result.children and result.attrs["draws"] > 1:
        edges = result["curve_bands"].dataset[name].sel(scenario=scenario, level=0.5).values
        for edge, label in zip(
            edges, (legend_entry("Central 50% of whole curves"), {}), strict=True
        ):
            axes.plot(time, edge, color="#00304d", linewidth=1, linestyle=":", **label)
        curves = result["prior_predictive"].dataset[name].sel(scenario=scenario)[0, :_CURVES].values
        for i, curve in enumerate(curves):
            label = {} if i else legend_entry("Single draws")
            axes.plot(time, curve, color=GREY, linewidth=0.5, alpha=0.7, zorder=1.5, **label)
    _draw_levels(axes, time, result, daily)
    style.value_axis(axes, daily.attrs["units"] or daily.attrs["long_name"])
    if daily.min() >= 0:
        axes.set_ylim(bottom=0)


def _shade(axes: Axes, time: np.ndarray, result: xr.DataTree, daily: xr.DataArray) -> None:
    draws = result.attrs["draws"]
    # The outlines of many scenarios would fill the page.
    look: dict[str, Any] = {
        "color": BLUE,
        "linewidth": 0,
        "rasterized": result["bands"].sizes["scenario"] > 1,
    }
    for low, high, alpha in ((0.025, 0.975, 0.2), (0.25, 0.75, 0.4)) if draws > 1 else ():
        below, above = daily.sel(quantile=[low, high]).values
        label = legend_entry(f"{high - low:.0%} of draws, day by day")
        axes.fill_between(time, below, above, alpha=alpha, **look, **label)
    label = legend_entry("Median of each day" if draws > 1 else "This run")
    axes.plot(time, daily.sel(quantile=0.5), color=BLUE, linewidth=2, **label)


def _draw_levels(axes: Axes, time: np.ndarray, result: xr.DataTree, daily: xr.DataArray) -> None:
    # A level is for one day, and would mislead beside sums over several.
    for level in [] if daily.attrs.get("summed_days") else _levels(result, daily.attrs["output"]):
        if np.isfinite(values := level.sel(scenario=daily["scenario"].item()).values).any():
            label = legend_entry(style.sentence(level.attrs["long_name"]))
            axes.plot(
                time, values, color=VERMILION, linestyle="--", zorder=4, clip_on=False, **label
            )


def _levels(result: xr.DataTree, output: str) -> list[xr.DataArray]:
    levels = result["thresholds"].data_vars.values() if "thresholds" in result.children else []
    return [level for level in levels if level.attrs["output"] == output]


@styled
def peaks(
    result: xr.DataTree,
    output: str | None = None,
    scenario: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot the height of each draw's peak against its day, for the first 2,000 draws.

    Args:
        result: The result of a sweep.
        output: The output, such as "infectious". The default is the first.
        scenario: The scenario. The default is the first.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    name, scenario = _select(result, output, scenario)
    facts, metrics = result["bands"].dataset[name].attrs, result["metrics"].dataset
    figure, axes = style.new_axes(_title(result, f"Peak of {facts['long_name']}", scenario), ax=ax)
    day, size = (
        metrics[f"{name}_{s}"].sel(scenario=scenario)[0, :_POINTS] for s in ("peak_day", "peak")
    )
    axes.scatter(
        day, size, 9, BLUE, alpha=0.35 if len(day) > 200 else 1, linewidths=0, rasterized=True
    )
    axes.set_xlabel("Day of the peak (each dot is one draw)")
    style.value_axis(axes, f"{facts['units'] or facts['long_name']} at the peak")
    if size.min() >= 0:
        axes.set_ylim(bottom=0)
    return figure


@styled
def by_stratum(
    result: xr.DataTree,
    output: str | None = None,
    scenario: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot an output's final value in each stratum, such as deaths by age, with 95% intervals.

    Args:
        result: The result of a sweep of a model with strata.
        output: The output, such as "dead". The default is the first that has strata.
        scenario: The scenario. The default is the first.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    finals = style.group(result, "breakdown", "This plot needs a sweep of a model with strata.")
    output = pick(output, [str(name).removesuffix("_final") for name in finals.data_vars], "output")
    name, scenario = _select(result, output, scenario)
    values = finals[f"{output}_final"].sel(scenario=scenario)[0]
    stratification = str(values.dims[1])
    values = values.sum(values.dims[2:], skipna=False)
    low, middle, high = np.nanquantile(values, [0.025, 0.5, 0.975], axis=0)
    facts, labels = result["bands"].dataset[name].attrs, values[stratification].values
    figure, axes = style.new_axes(
        _title(result, f"{facts['long_name']} by {stratification}", scenario), ax=ax
    )
    _interval_bars(axes, list(labels), low, middle, high)
    axes.set_ylabel(style.sentence(stratification))
    style.value_axis(
        axes, f"{facts['units']} on day {result['bands'].dataset['day'].values[-1]:,}".strip(), "x"
    )
    return figure


def _interval_bars(
    axes: Axes, labels: list[str], low: np.ndarray, middle: np.ndarray, high: np.ndarray
) -> None:
    rows, stride = np.arange(len(labels)), -(-len(labels) // _MOST_ROWS)
    bars = axes.barh(rows, middle, 0.65, color=BLUE, alpha=0.6)
    if (high > low).any():
        bars[0].set(**legend_entry("Median"))
        axes.hlines(rows, low, high, color="black", linewidth=1.2, **legend_entry("95% of draws"))
        style.legend(axes)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(rows[::stride], [style.wrapped(label, 16) for label in labels[::stride]])
    axes.invert_yaxis()


@styled
def scenarios(result: xr.DataTree, output: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Plot each scenario's daily median of an output, on the same axes.

    Args:
        result: The result of a sweep.
        output: The output, such as "infectious". The default is the first.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    daily = result["bands"].dataset[_select(result, output, None)[0]]
    names = daily["scenario"].values[:_MOST_ROWS]
    figure, axes = style.new_axes(
        f"{daily.attrs['long_name']}: median of each day", 3.4 + 0.1 * len(names), ax=ax
    )
    time = style.time_axis(axes, daily)
    for i, name in enumerate(names):
        axes.plot(
            time,
            daily.sel(scenario=name, quantile=0.5),
            **style.line_style(i),
            **legend_entry(str(name)),
        )
    style.value_axis(axes, daily.attrs["units"] or daily.attrs["long_name"])
    style.legend(axes)
    return figure


@styled
def scenario_bands(result: xr.DataTree, output: str | None = None) -> Figure:
    """Plot each scenario's bands in its own panel, on one scale, with the baseline's median.

    Args:
        result: The result of a sweep.
        output: The output, such as "infectious". The default is the first.

    Returns:
        A matplotlib figure.
    """
    daily = result["bands"].dataset[_select(result, output, None)[0]]
    names = [str(name) for name in daily["scenario"].values[:_MOST_ROWS]]
    columns = 1 if len(names) == 1 else 2 if len(names) < 9 else 3
    rows = -(-len(names) // columns)
    figure = style.new_figure(style.WIDTH, 1.5 + (1.25 if rows > 1 else 2.2) * rows)
    units = daily.attrs["units"]
    style.heading(figure, daily.attrs["long_name"] + f" ({units})" * bool(units))
    for i, name in enumerate(names):
        shared = {"sharex": figure.axes[0], "sharey": figure.axes[0]} if i else {}
        axes, panel = figure.add_subplot(rows, columns, i + 1, **shared), daily.sel(scenario=name)
        axes.set_title(style.wrapped(name, 60 // columns), fontsize=9, fontweight="normal")
        time = style.time_axis(axes, daily, most_ticks=7 if columns == 1 else 4)
        _shade(axes, time, result, panel)
        if i:
            first = daily.sel(scenario=names[0], quantile=0.5)
            axes.plot(time, first, color=GREY, linewidth=1, linestyle=":", **legend_entry(names[0]))
        _draw_levels(axes, time, result, panel)
        style.value_axis(axes, "", most_ticks=3)
        if i + columns < len(names):
            axes.set_xlabel("")
        axes.tick_params(
            labelsize=8, labelleft=not i % columns, labelbottom=i + columns >= len(names)
        )
        axes.xaxis.get_offset_text().set_visible(False)
    if daily.min() >= 0:
        figure.axes[0].set_ylim(bottom=0)
    style.legend(max(figure.axes, key=lambda axes: len(axes.lines)))
    return figure


@styled
def comparison(result: xr.DataTree, metric: str | None = None, *, ax: Axes | None = None) -> Figure:
    """Plot each scenario's reduction of a metric against the baseline, with 95% intervals.

    The differences are paired: each compares the two scenarios on the same draw.

    Args:
        result: The result of a sweep with several scenarios.
        metric: The metric, such as "dead_final". The default is the one that the report leads with.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    changes = style.group(result, "comparison", "This plot needs a sweep with several scenarios.")
    plain = [name for name, variable in changes.data_vars.items() if variable.ndim == 2]
    metric = pick(metric or key_metric(result), plain, "metric")
    label, units = (changes[metric].attrs[key] for key in ("long_name", "units"))
    names = list(changes["scenario"].values)
    title = f"{label}: reduction against {changes.attrs['baseline']}"
    figure, axes = style.new_axes(title, 2 + 0.35 * min(len(names), _MOST_ROWS), ax=ax)
    saved = -changes[metric].sel(statistic=["eti95_ub", "median", "eti95_lb"]).values.T
    _interval_bars(axes, names, *saved)
    style.value_axis(axes, f"Reduction ({units})" if units else "Reduction", "x")
    return figure
