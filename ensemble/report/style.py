"""The style that all matplotlib figures share."""

import functools
import io
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, cast

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ensemble.errors import InputError
from ensemble.report.basics import AXIS_COLOUR, DASHES, GRID_COLOUR, tick_label
from ensemble.report.basics import BLUE as BLUE
from ensemble.report.basics import COLOURS as COLOURS
from ensemble.report.basics import GREY as GREY
from ensemble.report.basics import VERMILION as VERMILION
from ensemble.report.basics import WIDTH as WIDTH
from ensemble.report.basics import group as group
from ensemble.report.basics import pick as pick
from ensemble.report.basics import wrapped as wrapped
from ensemble.results.wording import sentence as sentence

_SETTINGS: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": AXIS_COLOUR,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.axisbelow": True,
    "grid.color": GRID_COLOUR,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.fonttype": "none",
    "svg.hashsalt": "ensemble",
    "text.parse_math": False,  # A user's "$" is a dollar sign.
}
Arguments = ParamSpec("Arguments")


class _Figure(Figure):
    is_finished = False

    def _repr_png_(self) -> bytes:
        """Let a notebook show the figure without pyplot."""
        return rendered(self, "png")


def styled(plot: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Decorate a plot to use the report's matplotlib settings, without changing the user's."""

    @functools.wraps(plot)
    def within_style(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with matplotlib.rc_context(_SETTINGS):
            figure = plot(*args, **kwargs)
        if isinstance(figure, _Figure):
            figure.is_finished = True
        return figure

    return within_style


def rendered(figure: Figure, kind: str) -> bytes:
    """Return the figure as "svg" or "png" bytes, without metadata that varies between runs."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A browser draws the text with its own fonts.
        bare = dict.fromkeys(
            ["Creator", "Date", "Format", "Type"] if kind == "svg" else ["Software"]
        )
        figure.savefig(buffer, format=kind, dpi=170, metadata=bare)
    return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    return _Figure((width, height), layout="constrained")


def new_axes(
    title: str, height: float = 3.7, ax: Axes | None = None, width: float = WIDTH
) -> tuple[Figure, Axes]:
    """Return a new figure with one panel, or else the caller's `ax` and the figure that has it."""
    if ax is None:
        figure = new_figure(width, height)
        if title:
            heading(figure, title)
        return figure, figure.add_subplot()
    if not isinstance(ax, Axes):
        raise InputError("ax must be one matplotlib Axes", "Of several, choose one: axes[0].")
    ax.set_axisbelow(True)
    if title:
        ax.set_title(wrapped(sentence(title), 50), loc="center")
    return cast(Figure, ax.figure.figure), ax


def _is_borrowed(axes: Axes) -> bool:
    """Whether the panel is a caller's, so that the rest of its figure must be left alone."""
    return not isinstance(axes.figure, _Figure) or axes.figure.is_finished


def caption(axes: Axes, text: str) -> None:
    if _is_borrowed(axes):
        axes.text(0.5, -0.02, text, ha="center", va="top", fontsize=9, transform=axes.transAxes)
    else:
        axes.figure.supxlabel(text, fontsize=9)


def heading(figure: Figure, title: str) -> None:
    figure.suptitle(wrapped(sentence(title), 50), x=0.01, ha="left", fontsize=11, fontweight="bold")


def value_axis(axes: Axes, label: str, side: str = "y", most_ticks: int = 5) -> None:
    axis = getattr(axes, f"{side}axis")
    axis.set_major_locator(MaxNLocator(most_ticks if side == "y" else 3, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick_label(value)))
    axis.set_label_text(wrapped(sentence(label), 40))
    axis.grid(True)


def time_axis(axes: Axes, variable: xr.DataArray | np.ndarray, most_ticks: int = 7) -> np.ndarray:
    """Format the x axis, and return its values: dates if the variable has them, or else days."""
    axes.margins(x=0)
    time = variable
    if not isinstance(time, np.ndarray):
        dates = [c.values for c in time.coords.values() if c.dtype.kind == "M" and c.ndim]
        time = dates[0] if dates else time["day"].values
    if time.dtype.kind != "M":
        axes.set_xlabel("Day")
        return time
    locator = AutoDateLocator(minticks=most_ticks // 2, maxticks=most_ticks)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return time


def legend(axes: Axes, columns: int = 2) -> None:
    """Add a legend of the artists that `legend_entry` marked.

    Matplotlib's own search would skip a label that starts with an underscore.
    """
    artists = [artist for artist in axes.get_children() if artist.get_gid() == "legend"]
    labels = [wrapped(str(artist.get_label()), 30) for artist in artists]
    figure: Any = axes.figure
    if _is_borrowed(axes):
        axes.legend(artists, labels)
    else:
        figure.legend(artists, labels, loc="outside lower center", ncols=columns, columnspacing=1.2)


def legend_entry(label: str) -> dict[str, Any]:
    """Return the keywords that put an artist in the legend under this label."""
    return {"label": label, "gid": "legend"}


def line_style(index: int) -> dict[str, Any]:
    """Return a line's colour and dashes. Both vary, so that lines differ without colour too."""
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}
