"""Plots of a decision."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ensemble.report import style
from ensemble.report.style import BLUE, GREY, VERMILION, legend_entry, styled
from ensemble.results.decision_tables import statistic_in_words
from ensemble.results.vocabulary import Vocabulary


@styled
def plan_beside_baseline(result: xr.DataTree, name: str) -> Figure:
    """Plot an output under the baseline and under the plan.

    The panels have separate y axes, since an effective plan would look flat on the baseline's.
    """
    daily, plan = result["bands"].dataset[name], result.attrs["scenario"]
    panels = {result.attrs["baseline"]: GREY, plan: BLUE}
    figure = style.new_figure(style.WIDTH, 2.4 * len(panels) + 0.6)
    levels = result["thresholds"].data_vars.values() if "thresholds" in result.children else []
    for i, (scenario, colour) in enumerate(panels.items()):
        axes, bands = figure.add_subplot(len(panels), 1, i + 1), daily.sel(scenario=scenario)
        title = f"{daily.attrs['long_name']}: {'with the plan' if scenario == plan else scenario}"
        axes.set_title(style.wrapped(style.sentence(title), 50))
        time = style.time_axis(axes, bands)
        low, median, high = bands.sel(quantile=[0.025, 0.5, 0.975]).values
        axes.fill_between(
            time, low, high, color=colour, alpha=0.25, lw=0, **legend_entry("95% of draws")
        )
        axes.plot(time, median, color=colour, linewidth=2, **legend_entry("Median"))
        for level in [] if daily.attrs.get("summed_days") else levels:
            values = level.sel(scenario=scenario).values
            if level.attrs["output"] == daily.attrs["output"] and np.isfinite(values).any():
                axes.plot(
                    time, values, "--", color=VERMILION, **legend_entry(level.attrs["long_name"])
                )
        style.value_axis(axes, daily.attrs["units"] or daily.attrs["long_name"])
    style.legend(axes, 3)
    return figure


@styled
def trade_off(result: xr.DataTree) -> Figure:
    """Plot the Pareto front of the objective against the constraint whose limit varies."""
    figure, axes = style.new_axes("The best plan at each limit")
    points = result["trade_off"].to_dataset().sortby("level")
    for feasible, line, colour, label in (
        (1, "o-", BLUE, "Best plan, with two standard errors"),
        (0, "x", VERMILION, "Nearest, where no plan meets the limit"),
    ):
        subset = points.isel(level=points["feasible"].values == feasible)
        x, y = subset["constraint"].values, subset["goal"].values
        if len(x):
            errors = 2 * subset["goal_mcse"].values, 2 * subset["constraint_mcse"].values
            axes.errorbar(x, y, *errors, fmt="none", color=colour)
            axes.plot(x, y, line, color=colour, **legend_entry(label))
    words, goal = Vocabulary.of(result), str(result["goal"].dataset["statistic"].values[0])
    for statistic, side in ((goal, "y"), (points.attrs["constraint"], "x")):
        style.value_axis(axes, statistic_in_words(statistic, words), side)
    style.legend(axes, 1)
    return figure
