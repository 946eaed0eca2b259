"""The charts of a sweep. Where an output, a metric or a scenario is left out, the first is used."""

import functools
from dataclasses import replace

import numpy as np
import xarray as xr

from ensemble.report.basics import COLOURS, DASHES, GREY, VERMILION, WIDTH, group, pick
from ensemble.report.charts import MOST_ROWS, Band, Bars, Chart, Line, Panel
from ensemble.results.highlights import key_metric, totals
from ensemble.results.wording import sentence

_CURVES, _POINTS, _MOST_OUTPUTS = 6, 2000, 12
_NEEDS_SWEEP = "This plot needs the result of a sweep."


class SweepCharts:
    """Makes a result's charts, and reads each array only once. See `ensemble.plots` for each."""

    def __init__(self, result: xr.DataTree) -> None:
        daily = group(result, "bands", _NEEDS_SWEEP)
        group(result, "metrics", _NEEDS_SWEEP)
        self._result, self._totals, self._varies = result, totals(result), result.attrs["draws"] > 1
        self._facts = {name: daily[name].attrs for name in self._totals.values()}
        self._scenarios = [str(name) for name in daily["scenario"].values]
        self._levels, self._last_day = daily["quantile"].values.tolist(), daily["day"].values[-1]
        self._time = daily["date" if "date" in daily.coords else "day"].values
        levels = result["thresholds"].data_vars.items() if "thresholds" in result.children else ()
        self._thresholds = [(level.attrs, level.values) for _, level in levels]
        self._values = functools.cache(self._read)

    def _read(self, group: str, name: str, draws: int | None = None) -> np.ndarray:
        variable = self._result[group].variables[name]
        return (variable[0, :draws] if "draw" in variable.dims else variable).values

    def _select(self, output: str | None, scenario: str | None) -> tuple[str, int]:
        name = self._totals[pick(output, self._totals, "output")]
        return name, self._scenarios.index(pick(scenario, self._scenarios, "scenario"))

    def _title(self, text: str, scenario: int) -> str:
        return f"{text}: {self._scenarios[scenario]}" if len(self._scenarios) > 1 else text

    def _units(self, name: str) -> str:
        return self._facts[name]["units"] or self._facts[name]["long_name"]

    def _quantile(self, name: str, scenario: int, level: float) -> np.ndarray:
        return self._values("bands", name)[scenario, self._levels.index(level)]

    def _shaded(self, name: str, scenario: int, others: list[Line]) -> Panel:
        """Return a panel with the bands, the median, the lines `others` and any thresholds."""
        daily, facts = functools.partial(self._quantile, name, scenario), self._facts[name]
        bands = [
            Band(daily(low), daily(high), f"{high - low:.0%} of draws, day by day", alpha)
            for low, high, alpha in ((0.025, 0.975, 0.2), (0.25, 0.75, 0.4))
            if self._varies
        ]
        median = Line(daily(0.5), "Median of each day" if self._varies else "This run", width=2)
        levels = [
            Line(values[scenario], sentence(about["long_name"]), VERMILION, dashes="--", layer=4)
            for about, values in self._thresholds
            if about["output"] == facts["output"] and np.isfinite(values[scenario]).any()
            # A level is for one day, and would mislead beside sums over several.
            if not facts.get("summed_days")
        ]
        from_zero = not (self._values("bands", name)[scenario] < 0).any()
        return Panel(self._time, [median, *others, *levels], bands, from_zero=from_zero)

    def _fan(self, name: str, scenario: int) -> Panel:
        lines = []
        if "curve_bands" in self._result.children and self._varies:
            central = self._result["curve_bands"].variables["level"].values.tolist().index(0.5)
            for i, edge in enumerate(self._values("curve_bands", name)[scenario, central]):
                lines.append(Line(edge, "Central 50% of whole curves" * (not i), "#00304d", 1, ":"))
            for i, curve in enumerate(self._values("prior_predictive", name, _CURVES)[:, scenario]):
                lines.append(Line(curve, "Single draws" * (not i), GREY, 0.5, alpha=0.7, layer=1.5))
        return replace(self._shaded(name, scenario, lines), y_label=self._units(name))

    def bands(self, output: str | None, scenario: str | None) -> Chart:
        name, i = self._select(output, scenario)
        return Chart(self._title(self._facts[name]["long_name"], i), [self._fan(name, i)], 4.0)

    def all_bands(self) -> Chart:
        """Return the baseline's fan charts in a grid."""
        panels = [
            replace(self._fan(name, 0), title=sentence(self._title(facts["long_name"], 0)))
            for name, facts in list(self._facts.items())[:_MOST_OUTPUTS]
        ]
        columns = 2 if len(panels) == 4 else min(3, len(panels))
        return Chart("", panels, 3.2 * -(-len(panels) // columns) + 0.6, WIDTH * columns, columns)

    def peaks(self, output: str | None, scenario: str | None = None) -> Chart:
        name, i = self._select(output, scenario)
        day, size = (self._values("metrics", f"{name}_{s}", _POINTS) for s in ("peak_day", "peak"))
        panel = Panel(
            day[:, i],
            dots=size[:, i],
            x_label="Day of the peak (each dot is one draw)",
            y_label=f"{self._units(name)} at the peak",
            from_zero=not (size[:, i] < 0).any(),
        )
        return Chart(self._title(f"Peak of {self._facts[name]['long_name']}", i), [panel], 3.7)

    def by_stratum(self, output: str | None, scenario: str | None = None) -> Chart:
        finals = group(self._result, "breakdown", "This plot needs a sweep of a model with strata.")
        output = pick(output, [str(x).removesuffix("_final") for x in finals.data_vars], "output")
        name, i = self._select(output, scenario)
        variable, facts = finals[f"{output}_final"], self._facts[name]
        values, stratification = variable.variable[0, :, i].values, str(variable.dims[3])
        values = values.reshape(*values.shape[:2], -1).sum(2)
        low, middle, high = np.nanquantile(values, [0.025, 0.5, 0.975], axis=0)
        labels = [str(label) for label in finals[stratification].values]
        units = f"{facts['units']} on day {self._last_day:,}".strip()
        bars = Bars(labels, low, middle, high, units, stratification)
        return Chart(self._title(f"{facts['long_name']} by {stratification}", i), [bars], 3.7)

    def scenarios(self, output: str | None) -> Chart:
        name, _ = self._select(output, None)
        lines = [
            Line(self._quantile(name, i, 0.5), label, colour, dashes=DASHES[i % len(DASHES)])
            for i, label in enumerate(self._scenarios[:MOST_ROWS])
            for colour in [COLOURS[i % len(COLOURS)]]
        ]
        panel = Panel(self._time, lines, y_label=self._units(name))
        title = f"{self._facts[name]['long_name']}: median of each day"
        return Chart(title, [panel], 3.4 + 0.1 * len(lines))

    def scenario_bands(self, output: str | None) -> Chart:
        (name, _), names = self._select(output, None), self._scenarios[:MOST_ROWS]
        columns = 1 if len(names) == 1 else 2 if len(names) < 9 else 3
        rows, facts = -(-len(names) // columns), self._facts[name]
        baseline = Line(self._quantile(name, 0, 0.5), names[0], GREY, 1, ":")
        panels = [
            replace(self._shaded(name, i, [baseline] * bool(i)), title=x)
            for i, x in enumerate(names)
        ]
        title, units = facts["long_name"], facts["units"]
        title += f" ({units})" * (f" {units} ".lower() not in f" {title} ".lower() and bool(units))
        height = 1.5 + (1.25 if rows > 1 else 2.2) * rows
        return Chart(title, panels, height, columns=columns, shared=True)


def comparison(result: xr.DataTree, metric: str | None = None) -> Chart:
    changes = group(result, "comparison", "This plot needs a sweep with several scenarios.")
    plain = [name for name, variable in changes.data_vars.items() if variable.ndim == 2]
    metric = pick(metric or key_metric(result), plain, "metric")
    label, units = (changes[metric].attrs[key] for key in ("long_name", "units"))
    names = [str(name) for name in changes["scenario"].values]
    low, middle, high = -changes[metric].sel(statistic=["eti95_ub", "median", "eti95_lb"]).values.T
    bars = Bars(names, low, middle, high, f"Reduction ({units})" if units else "Reduction")
    title = f"{label}: reduction against {changes.attrs['baseline']}"
    return Chart(title, [bars], 2 + 0.35 * min(len(names), MOST_ROWS))
