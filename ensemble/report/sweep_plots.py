"""The charts of a sweep as matplotlib figures."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.report import style, sweep_charts
from ensemble.report.charts import Bars, Chart, Panel
from ensemble.report.style import BLUE, GREY, legend_entry, styled
from ensemble.report.sweep_charts import SweepCharts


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
    return _figure(SweepCharts(result).bands(output, scenario), ax)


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
    return _figure(SweepCharts(result).peaks(output, scenario), ax)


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
    return _figure(SweepCharts(result).by_stratum(output, scenario), ax)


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
    return _figure(SweepCharts(result).scenarios(output), ax)


@styled
def scenario_bands(result: xr.DataTree, output: str | None = None) -> Figure:
    """Plot each scenario's bands in its own panel, on one scale, with the baseline's median.

    Args:
        result: The result of a sweep.
        output: The output, such as "infectious". The default is the first.

    Returns:
        A matplotlib figure.
    """
    return _grid(SweepCharts(result).scenario_bands(output))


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
    return _figure(sweep_charts.comparison(result, metric), ax)


def _figure(chart: Chart, ax: Axes | None) -> Figure:
    figure, axes = style.new_axes(chart.title, chart.height, ax=ax)
    (panel,) = chart.panels
    if isinstance(panel, Bars):
        _draw_bars(axes, panel)
        return figure
    _draw_panel(axes, panel)
    shared = axes.get_shared_y_axes().get_siblings(axes)
    if panel.from_zero and all(other.dataLim.y0 >= 0 for other in shared if other is not axes):
        axes.set_ylim(bottom=0, auto=None)  # The top must still rise for curves drawn later.
    if panel.lines:
        style.legend(axes)
    return figure


def _grid(chart: Chart) -> Figure:
    """Draw panels that share their scales."""
    figure, columns = style.new_figure(chart.width, chart.height), chart.columns
    style.heading(figure, chart.title)
    panels = [panel for panel in chart.panels if isinstance(panel, Panel)]
    for i, panel in enumerate(panels):
        shared = {"sharex": figure.axes[0], "sharey": figure.axes[0]} if i else {}
        axes = figure.add_subplot(chart.rows, columns, i + 1, **shared)
        axes.set_title(style.wrapped(panel.title, 60 // columns), fontsize=9, fontweight="normal")
        _draw_panel(axes, panel, x_ticks=7 if columns == 1 else 4, y_ticks=3)
        if not (is_lowest := i + columns >= len(panels)):
            axes.set_xlabel("")
        axes.tick_params(labelsize=8, labelleft=not i % columns, labelbottom=is_lowest)
        axes.xaxis.get_offset_text().set_visible(False)
    if all(panel.from_zero for panel in panels):
        figure.axes[0].set_ylim(bottom=0)
    style.legend(max(figure.axes, key=lambda axes: len(axes.lines)))
    return figure


def _draw_panel(axes: Axes, panel: Panel, x_ticks: int = 7, y_ticks: int = 5) -> None:
    if panel.dots is None:
        style.time_axis(axes, panel.x, x_ticks)
    else:
        axes.scatter(panel.x, panel.dots, 9, BLUE, alpha=panel.dot_alpha, linewidths=0)
        axes.set_xlabel(panel.x_label)
    for band in panel.bands:
        look: dict[str, Any] = {"color": BLUE, "linewidth": 0, "alpha": band.alpha}
        axes.fill_between(panel.x, band.low, band.high, **look, **legend_entry(band.label))
    for line in panel.lines:
        look = {"color": line.colour, "linewidth": line.width, "linestyle": line.dashes}
        look |= legend_entry(line.label) if line.label else {}
        axes.plot(panel.x, line.y, alpha=line.alpha, zorder=line.layer, **look)
    style.value_axis(axes, panel.y_label, most_ticks=y_ticks)


def _draw_bars(axes: Axes, bars: Bars) -> None:
    rows = np.arange(len(bars.names))
    drawn = axes.barh(rows, bars.middle, 0.65, color=BLUE, alpha=0.6)
    if bars.legend:
        median, interval = map(legend_entry, bars.legend)
        drawn[0].set(**median)
        axes.hlines(rows, bars.low, bars.high, color="black", linewidth=1.2, **interval)
        style.legend(axes)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(list(bars.ticks), list(bars.ticks.values()))
    axes.invert_yaxis()
    axes.set_ylabel(style.sentence(bars.y_label))
    style.value_axis(axes, bars.x_label, "x")
