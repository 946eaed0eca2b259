"""Plots of sensitivity indices."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ensemble.report import style
from ensemble.report.style import legend_entry, pick, styled
from ensemble.results.indices import (
    family_of,
    first_defined,
    indices_of,
    leading_indices,
    overview,
    ranking_of,
    relative,
)
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import plain_number

_MOST_SHOWN, _MOST_COLUMNS, _MOST_TARGETS = 15, 10, 24
_SHARE = "Share of the variance"
CAPTIONS = {
    "ST": ("Total, with interactions", _SHARE),
    "S1": ("By itself", _SHARE),
    "shapley": ("Shapley effect", _SHARE),
    "mu_star": ("Mean size of effect (mu*)", "Change over the whole range, in the target's units"),
    "sigma": ("Spread of effects (sigma)", ""),
    "dgsm_bound": ("Upper bound on the total index", _SHARE),
    "prcc": ("Partial rank correlation", "Correlation"),
    "elasticity": ("Elasticity", "% change in the target for +1%"),
}


def _select_index(result: xr.DataTree, index: str | None) -> tuple[xr.Dataset, str]:
    style.group(result, "indices", "This plot needs the result of a sensitivity analysis.")
    dataset = indices_of(result)
    names = dict.fromkeys([*leading_indices(dataset), *(n for n in ("ST", "S1") if n in dataset)])
    return dataset, pick(index, names, "index")


@styled
def heat_map(
    result: xr.DataTree,
    scenario: str | None = None,
    index: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot one sensitivity index for every unknown and target. Undefined targets are left out.

    Args:
        result: The result of a sensitivity analysis.
        scenario: The scenario. The default is the first that has indices.
        index: The index, such as "ST", "S1" or "prcc". The default is the result's leading one.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    dataset, index = _select_index(result, index)
    scenario = scenario and pick(scenario, dataset["scenario"].values, "scenario")
    table = overview(dataset, index, scenario)
    shown = table.isel(parameter=slice(_MOST_COLUMNS), target=slice(_MOST_TARGETS))
    estimates = shown.sel(statistic="estimate").values
    where = f": {table['scenario'].item()}" * (dataset.sizes["scenario"] > 1)
    width, height = max(style.WIDTH, 2.6 + 0.5 * len(estimates)), 2.2 + 0.42 * shown.sizes["target"]
    figure, axes = style.new_axes(f"What drives each outcome{where}", height, width=width, ax=ax)
    axes.set_frame_on(False)
    if not len(estimates):
        axes.text(0.5, 0.5, "Undefined", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return figure
    # Only shares and correlations have one scale for all targets.
    is_bounded = CAPTIONS[index][1] in (_SHARE, "Correlation")
    shades = (estimates if is_bounded else relative(estimates)).T
    colours = colormaps["RdBu"].with_extremes(bad="#dddddd")
    axes.pcolormesh(shades, cmap=colours, vmin=-1.15, vmax=1.15, edgecolors="white", linewidth=1)
    for (row, column), value in np.ndenumerate(estimates.T):
        text = f"{value:z.2f}" if abs(value) < 10 else plain_number(value, 2).replace(" ", "\n")
        ink = "white" if abs(shades[row, column]) > 0.6 else "black"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=ink, fontsize=9)
    unknowns = [style.wrapped(name, 16) for name in shown["parameter_name"].values]
    targets = [style.wrapped(style.sentence(name), 30) for name in shown["target_name"].values]
    axes.set_xticks(np.arange(len(unknowns)) + 0.5, unknowns, rotation=90 * (len(unknowns) > 3))
    axes.set_yticks(np.arange(len(targets)) + 0.5, targets)
    axes.tick_params(length=0, labelsize=8, labeltop=True, labelbottom=False)
    axes.invert_yaxis()
    left_out = [
        f"{table.sizes[dim] - shown.sizes[dim]:,} more {what} are not shown."
        for dim, what in (("parameter", "unknowns"), ("target", "outcomes"))
        if table.sizes[dim] > shown.sizes[dim]
    ]
    caption = " ".join([f"{CAPTIONS[index][0]}. {CAPTIONS[index][1]}.", *left_out])
    style.caption(axes, style.wrapped(caption, 70))
    return figure


@styled
def indices(
    result: xr.DataTree,
    target: str | None = None,
    scenario: str | None = None,
    index: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot one target's sensitivity indices as ranked bars, with 95% bootstrap intervals.

    Args:
        result: The result of a sensitivity analysis.
        target: The metric, such as "dead_final". The default is the first.
        scenario: The scenario. The default is the first that has indices.
        index: An index of the method to show, such as "ST" or "prcc". The default is the result's
            leading one.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    dataset, index = _select_index(result, index)
    target = pick(target, result["indices"].dataset["target"].values, "target")
    scenario = scenario or first_defined(dataset[index].sel(target=target))
    selection = pick(scenario, dataset["scenario"].values, "scenario"), target
    shown = ranking_of(dataset, family_of(dataset, index), *selection)
    shown = shown.isel(parameter=slice(_MOST_SHOWN))
    names, rows = (
        [str(name) for name in shown.data_vars if name in CAPTIONS],
        np.arange(shown.sizes["parameter"]),
    )
    where = f": {selection[0]}" if dataset.sizes["scenario"] > 1 else ""
    figure, axes = style.new_axes(
        f"What drives {shown['target_name'].item()}{where}", 1.7 + 0.4 * max(2, len(rows)), ax=ax
    )
    if not len(rows):
        axes.text(0.5, 0.5, "Undefined", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return figure
    for i, name in enumerate(names):
        estimate, low, high = shown[name].transpose("statistic", ...).values
        at = rows + 0.8 * (i + 0.5) / len(names) - 0.4
        axes.barh(at, estimate, 0.75 / len(names), color=style.COLOURS[i])[0].set(
            **legend_entry(CAPTIONS[name][0])
        )
        axes.hlines(at, low, high, color="black", linewidth=1.2)
    axes.set_yticks(rows, [style.wrapped(name, 24) for name in shown["parameter_name"].values])
    axes.invert_yaxis()
    style.value_axis(axes, CAPTIONS[index][1], "x")
    style.legend(axes)
    return figure


@styled
def daily_indices(
    result: xr.DataTree,
    output: str | None = None,
    scenario: str | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Plot each day's total Sobol index or Shapley effect, for the unknowns that lead on average.

    Args:
        result: A sensitivity analysis whose study lists outputs under `sensitivity.daily`.
        output: One of those outputs. The default is the first.
        scenario: The scenario. The default is the first that has indices.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
    daily = style.group(
        result, "daily", 'List outputs under "daily" in the study\'s sensitivity section.'
    )
    output = pick(output, daily["output"].values, "output")
    index, words = "ST" if "ST" in daily else "shapley", Vocabulary.of(result)
    total = daily[index].sel(output=output)
    scenario = pick(scenario or first_defined(total), daily["scenario"].values, "scenario")
    total = total.sel(scenario=scenario)
    where = f": {scenario}" * (daily.sizes["scenario"] > 1)
    largest = np.argsort(-total.sel(statistic="estimate").fillna(0).mean("day").values)
    figure, axes = style.new_axes(
        f"What drives {total['output_name'].item()}, day by day{where}", 3.9, ax=ax
    )
    days = style.time_axis(axes, total)
    for i, position in enumerate(largest[: len(style.COLOURS)]):
        one, look = total.isel(parameter=position), style.line_style(i)
        estimate, low, high = one.transpose("statistic", ...).values
        axes.plot(days, estimate, **look, **legend_entry(words(one["parameter"].item())))
        axes.fill_between(
            days, low, high, color=look["color"], alpha=0.2, linewidth=0, rasterized=True
        )
    style.value_axis(axes, f"{_SHARE} ({'total index' if index == 'ST' else 'Shapley effect'})")
    axes.set_ylim(0, 1.1)
    style.legend(axes)
    return figure
