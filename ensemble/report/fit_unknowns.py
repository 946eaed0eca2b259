"""The sections on a fit's unknowns: estimates, each prior under its posterior, and trade-offs."""

import itertools
import json
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ensemble.report import style
from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.report.style import BLUE, legend_entry, styled
from ensemble.results.fit_findings import estimates, unknown_in_words, unlearned
from ensemble.results.wording import plain_number, plain_range

_MOST_ROWS, _MOST_REGIONS, _MOST_DRAWS = 300, 60, 1000
_PANELS, _MOST_PAIRS, _PAIRS_DRAWN = 4, 10, 2
_TRADE_OFF = 0.5
# The prior is shown whole unless it is so many times wider than the posterior.
_WIDEST_VIEW = 12
# So many of a stored prior's points lie in each tail, beyond 99% of it.
_TAIL = 14
_CHECKS = {"r_hat": "R-hat", "ess_bulk": "Effective draws"}


class Pair(NamedTuple):
    """Two unknowns, and their rank correlation in the region that has the median one."""

    first: str
    second: str
    correlation: float
    region: int


def unknown_sections(result: xr.DataTree, regions: Sequence[str | None]) -> Iterator[Section]:
    summary, words, posterior = estimates(result), unknown_in_words(result), result["posterior"]
    draws = {
        str(name): posterior.dataset[str(name)].values.reshape(-1, len(regions))
        for name in summary.data_vars
        if name in posterior.data_vars
    }
    pictures = []
    for first in range(0, len(draws), _PANELS):
        shown = dict(itertools.islice(draws.items(), first, first + _PANELS))
        alt = f"Prior and posterior of {', '.join(shown)}"
        pictures.append(Picture(partial(priors_and_posteriors, result, shown), alt))
    text = ["Where the posterior is narrower than the prior, the data have taught us something."]
    text += ["Each line is a region."] * (len(regions) > 1)
    if not any(posterior[name].attrs.get("prior") for name in draws):
        text = ["This result does not hold its priors. They are listed under Assumptions."]
    table = _estimate_table(result, summary, regions)
    own = [table] * (len(regions) == 1)
    yield Section("What was learned", text=text, pictures=pictures, tables=own, tables_first=True)
    if pairs := trade_offs(draws):
        rows = [[f"{words(a)}, and {words(b)}", f"{r:.2f}"] for a, b, r, _ in pairs[:_MOST_PAIRS]]
        caption = "The median over the regions." * (len(regions) > 1)
        yield Section(
            "Pairs that trade off",
            text=[
                "A change in one of these can make up for a change in the other. The data say more "
                "about the two together than about either alone."
            ],
            pictures=[
                Picture(
                    partial(pair_plot, result, draws, pair, regions[pair.region]),
                    f"Posterior draws of {pair.first} and {pair.second}",
                )
                for pair in pairs[:_PAIRS_DRAWN]
            ],
            tables=[ReportTable(["Unknowns", "Rank correlation"], rows, caption)],
        )
    if len(regions) > 1:
        yield Section("Parameters by region", tables=[table], folded=True)


def _estimate_table(
    result: xr.DataTree, summary: xr.Dataset, regions: Sequence[str | None]
) -> ReportTable:
    words, statistics = unknown_in_words(result), summary["statistic"].values.tolist()
    checks = {key: title for key, title in _CHECKS.items() if key in statistics}
    notes = dict.fromkeys(unlearned(result), ", as in its prior")
    notes |= {str(n): ", derived for day 0" for n in summary if n not in result["posterior"]}
    rows: list[list[TableCell]] = []
    for i, region in enumerate(regions[: max(1, _MOST_ROWS // len(summary))]):
        for key, values in summary.data_vars.items():
            name, own = str(key), values.values.reshape(-1, len(statistics))[i]
            of = dict(zip(statistics, own, strict=True))
            rows.append(
                [
                    (f"{region}: " * bool(region) + words(name), name + notes.get(name, "")),
                    (plain_number(of["mean"]), plain_range(of["eti95_lb"], of["eti95_ub"])),
                    *(plain_number(of[k], 4) for k in checks),
                ]
            )
    header = ["Parameter", "Mean (95% credible interval)", *checks.values()]
    return ReportTable(header, rows, "summary.csv has every unknown.")


@np.errstate(all="ignore")
def trade_offs(draws: dict[str, np.ndarray]) -> list[Pair]:
    """Find the strongly correlated pairs among (draw, region) arrays, strongest first."""
    names, stacked = list(draws), np.array([_thinned(x) for x in draws.values()])
    if len(names) < 2:
        return []
    ranks = stacked[..., :_MOST_REGIONS].argsort(1).argsort(1)
    matrices = np.array([np.corrcoef(own) for own in np.moveaxis(ranks, -1, 0)])
    typical = matrices.argsort(0)[len(matrices) // 2]
    pairs = [
        Pair(names[i], names[j], matrices[typical[i, j], i, j], typical[i, j])
        for i, j in itertools.combinations(range(len(names)), 2)
    ]
    # Among a few draws, chance alone gives large correlations.
    least = max(_TRADE_OFF, 3.5 / np.sqrt(stacked.shape[1]))
    strong = [pair for pair in pairs if abs(pair.correlation) >= least]
    return sorted(strong, key=lambda pair: -abs(pair.correlation))


def _thinned(draws: np.ndarray) -> np.ndarray:
    return draws[:: -(-len(draws) // _MOST_DRAWS)]


@styled
def priors_and_posteriors(result: xr.DataTree, draws: dict[str, np.ndarray]) -> Figure:
    """Plot each unknown's prior under its posterior, with both scaled to the panel's height."""
    rows, words = -(-len(draws) // 2), unknown_in_words(result)
    figure = style.new_figure(style.WIDTH, 0.4 + 1.7 * rows)
    for i, (name, values) in enumerate(draws.items()):
        axes = figure.add_subplot(rows, min(2, len(draws)), i + 1)
        low, high = np.quantile(values, [0.002, 0.998])
        if stored := result["posterior"][name].attrs.get("prior"):
            grid, densities = json.loads(stored)
            reach = _WIDEST_VIEW / 2 * (high - low)
            ends = np.clip([grid[_TAIL], grid[-1 - _TAIL]], low - reach, high + reach)
            x = np.linspace(min(low, ends[0]), max(high, ends[1]), 200)
            density = np.interp(x, grid, densities, 0, 0)
            height = 0.6 * density / (density.max() or 1)
            axes.fill_between(x, height, color="#cccccc", linewidth=0, **legend_entry("Prior"))
        shown = values.T[:_MOST_REGIONS]
        for j, own in enumerate(shown):
            counts, edges = np.histogram(own, 24, tuple(np.quantile(own, [0.002, 0.998])))
            x = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
            entry = {} if j else legend_entry("Posterior")
            alpha = max(0.25, len(shown) ** -0.5)
            axes.plot(x, np.pad(counts / counts.max(), 1), color=BLUE, alpha=alpha, **entry)
        axes.set(yticks=[], ylim=(0, 1.05))
        axes.spines["left"].set_visible(False)
        style.value_axis(axes, "", "x")
        axes.set_title(style.wrapped(words(name), 30), fontsize=9)
    style.legend(figure.axes[0])
    return figure


@styled
def pair_plot(
    result: xr.DataTree, draws: dict[str, np.ndarray], pair: Pair, region: str | None
) -> Figure:
    words = unknown_in_words(result)
    figure, axes = style.new_axes(
        f"{region}: posterior draws" if region else "Posterior draws", 3.3
    )
    x, y = (_thinned(draws[name][:, pair.region]) for name in pair[:2])
    axes.plot(x, y, "o", color=BLUE, markersize=2, alpha=0.4, markeredgewidth=0)
    for side in "xy":
        style.value_axis(axes, "", side)
    axes.set(xlabel=style.wrapped(words(pair[0]), 50), ylabel=style.wrapped(words(pair[1]), 32))
    return figure
