"""The Bokeh charts of the page. Each overlays the chosen scenarios' bands of one output."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from bokeh.models import (
    ColumnDataSource,
    CrosshairTool,
    CustomJSHover,
    CustomJSTickFormatter,
    HoverTool,
    Range1d,
)
from bokeh.models.renderers import GlyphRenderer
from bokeh.plotting import figure

from ensemble.report.basics import COLOURS, VERMILION

_LEVELS = {"low95": 0.025, "low50": 0.25, "median": 0.5, "high50": 0.75, "high95": 0.975}
_SHORT_NUMBER = """
window.tickFormats ??= ["standard", "compact"].map(
  notation => new Intl.NumberFormat("en", {notation, maximumSignificantDigits: 6}))
return tickFormats[Math.abs(tick) < 1e4 ? 0 : 1].format(tick)
"""
_TOOLTIP_NUMBER = """
const digits = Math.abs(value) < 1000 ? {maximumSignificantDigits: 4} : {maximumFractionDigits: 0}
return value.toLocaleString("en", digits)
"""
_DASHES = ("solid", "dotted", "dashdot", "dotdash")
_MILLISECONDS_PER_DAY = 86_400_000


def colour_of(scenario: int) -> str:
    return COLOURS[scenario % len(COLOURS)]


class Charts:
    """All the charts. They share one data source, so a browser redraws them in the same frame.

    The source has the columns `time` and `day`, and columns such as `dead_median_0` for each shown
    scenario.
    """

    def __init__(self, result: xr.DataTree, scenarios: Sequence[str]) -> None:
        daily = result["bands"].dataset
        days = daily["day"].values
        time = days.astype(float)
        if "date" in daily.coords:
            time = daily["date"].values.astype("M8[D]").astype(float) * _MILLISECONDS_PER_DAY
        self._times, self._shown = {"time": time, "day": days}, list[int]()
        self._source = ColumnDataSource(data=self._times, name="bands")
        self.each = [Chart(result, str(name), scenarios, self._source) for name in daily.data_vars]

    def show(self, result: xr.DataTree, scenarios: Sequence[int]) -> None:
        columns: dict[str, np.ndarray] = {}
        for chart in self.each:
            columns |= chart.update_axis_and_columns(result, scenarios)
        if list(scenarios) == self._shown:
            self._source.data.update(columns)
            return
        self._shown, self._source.data = list(scenarios), self._times | columns
        for chart in self.each:
            chart.draw_scenarios(scenarios)


class Chart:
    """The chart of one output. `root` is its Bokeh figure."""

    def __init__(
        self, result: xr.DataTree, output: str, scenarios: Sequence[str], source: ColumnDataSource
    ) -> None:
        daily, time = result["bands"].dataset, source.data["time"]
        self.output, self._scenarios, self._source = output, scenarios, source
        self._is_dated, self._is_single = "date" in daily.coords, result.attrs["draws"] == 1
        # A level is for one day, and would mislead beside sums over several.
        self.levels = [
            str(name)
            for name, level in result["thresholds"].data_vars.items()
            if level.attrs["output"] == output and not daily[output].attrs.get("summed_days")
        ]
        self._hover = HoverTool(mode="vline", attachment="horizontal", show_arrow=False)
        self._range: Any = Range1d(start=0, end=1)
        self.root: Any = figure(
            height=250,
            sizing_mode="stretch_width",
            x_axis_type="datetime" if self._is_dated else "linear",
            x_axis_label=None if self._is_dated else "Day",
            x_range=Range1d(start=time[0], end=time[-1]),
            y_range=self._range,
            tools=[self._hover, CrosshairTool(dimensions="height", line_color="#9aa4ad")],
            toolbar_location=None,
            outline_line_color=None,
            min_border_left=48,
            min_border_right=14,
        )
        self.root.yaxis.formatter = CustomJSTickFormatter(code=_SHORT_NUMBER)
        ticker: Any = self.root.xaxis[0].ticker
        ticker.desired_num_ticks = 4  # Dates must fit on a phone.
        self.root.xgrid.visible = False
        for axis in self.root.axis:
            axis.update(
                minor_tick_line_color=None,
                axis_line_color="#999999",
                major_tick_line_color="#999999",
                major_label_text_font_size="12px",
                axis_label_text_font_style="normal",
            )

    def update_axis_and_columns(
        self, result: xr.DataTree, scenarios: Sequence[int]
    ) -> dict[str, np.ndarray]:
        """Fit the y axis to a result, and return this chart's columns of the data source."""
        stored = result["bands"].variables
        drawn = np.searchsorted(stored["quantile"].values, list(_LEVELS.values()))
        daily = stored[self.output].values[:, drawn]
        curves = {
            self._column(part, i): curve
            for i, bands in zip(scenarios, daily, strict=True)
            for part, curve in zip(_LEVELS, bands, strict=True)
        }
        levels = {
            self._column(f"level{n}", i): level
            for n, name in enumerate(self.levels)
            for i, level in zip(scenarios, result["thresholds"].variables[name].values, strict=True)
        }
        levels = {name: np.where(np.isfinite(x), x, np.nan) for name, x in levels.items()}
        self._fit_range(list(curves.values()), list(levels.values()))
        return curves | levels

    def _column(self, part: str, scenario: int) -> str:
        return f"{self.output}_{part}_{scenario}"

    def _fit_range(self, curves: list[np.ndarray], levels: list[np.ndarray]) -> None:
        """Rescale the y axis only if the bands leave it or fill under a third of it.

        An axis that followed every change would hide the movement of the bands.
        """
        low = float(np.nanmin(curves, initial=0))
        high = float(np.nanmax(curves, initial=0))
        near = [x for level in levels for x in [np.nanmax(level, initial=0)] if x < 3 * high]
        high = max([high, *near]) if high > low else low + 1
        start, end = self._range.start, self._range.end
        if low < start or high > end or high - low < (end - start) / 3 or not self.root.renderers:
            self._range.update(start=1.25 * low, end=1.25 * high)

    def draw_scenarios(self, shown: Sequence[int]) -> None:
        """Replace the glyphs with those of the scenarios `shown`."""
        plot, source = self.root, self._source
        plot.renderers = []
        shade = 0.2 if len(shown) == 1 else 0.14
        for i in [] if self._is_single else shown:
            for width in ("95", "50"):
                ends = {"y1": self._column(f"low{width}", i), "y2": self._column(f"high{width}", i)}
                plot.varea("time", **ends, source=source, color=colour_of(i), alpha=shade)
        medians = []
        for i in shown:
            look = {"source": source, "color": colour_of(i)}
            dash = _DASHES[i // len(COLOURS)]
            medians.append(
                plot.line("time", self._column("median", i), **look, line_width=2, line_dash=dash)
            )
            for n in range(len(self.levels)):
                colour = look if len(shown) > 1 else look | {"color": VERMILION}
                plot.line(
                    "time",
                    self._column(f"level{n}", i),
                    **colour,
                    line_width=1.5,
                    line_dash="dashed",
                )
        self._set_tooltips(medians[:1], shown)

    def _set_tooltips(self, renderers: list[GlyphRenderer], shown: Sequence[int]) -> None:
        number = CustomJSHover(code=_TOOLTIP_NUMBER)
        formatters: dict[str, Any] = {"@time": "datetime"}
        lines = ["<b>Day @day{0}" + ", @time{%F}" * self._is_dated + "</b>"]
        for i in shown:
            median, low, high = (
                f"@{self._column(part, i)}" for part in ("median", "low95", "high95")
            )
            formatters |= dict.fromkeys((median, low, high), number)
            name = _escape_for_tooltip(self._scenarios[i]) * (len(self._scenarios) > 1)
            spread = f" ({low}{{0}} to {high}{{0}})" * (not self._is_single)
            swatch = f'<span style="color: {colour_of(i)}">&#9632;</span>'
            lines.append(f"{swatch} {name} <b>{median}{{0}}</b>{spread}")
        tooltips = "".join(f'<div style="max-width: 55vw">{line}</div>' for line in lines)
        self._hover.update(renderers=renderers, tooltips=tooltips, formatters=formatters)


def _escape_for_tooltip(text: str) -> str:
    """Escape HTML, and break up the "@" and "$" that Bokeh would take for field names."""
    return html.escape(text).replace("@", "@<wbr>").replace("$", "$<wbr>")
