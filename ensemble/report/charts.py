"""A chart as data. `layout.py` draws it for the report, and `sweep_plots.py` with matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.report.basics import BLUE, WIDTH, wrapped

MOST_ROWS = 30


@dataclass(frozen=True)
class Line:
    """A curve over the panel's `x`. Lines are drawn in the order of their `layer`."""

    y: np.ndarray
    label: str = ""
    colour: str = BLUE
    width: float = 1.5
    dashes: str = "-"
    alpha: float = 1.0
    layer: float = 2


@dataclass(frozen=True)
class Band:
    low: np.ndarray
    high: np.ndarray
    label: str
    alpha: float


@dataclass(frozen=True)
class Panel:
    """Values against days or dates. `dots` are values too, one for each `x`, but are not joined."""

    x: np.ndarray
    lines: Sequence[Line] = ()
    bands: Sequence[Band] = ()
    dots: np.ndarray | None = None
    title: str = ""
    x_label: str = "Day"
    y_label: str = ""
    from_zero: bool = False

    @property
    def is_dated(self) -> bool:
        return self.x.dtype.kind == "M"

    @property
    def dot_alpha(self) -> float:
        return 0.35 if len(self.x) > 200 else 1


@dataclass(frozen=True)
class Bars:
    """A panel with a horizontal bar for each name's median, and a line for its 95% interval."""

    names: Sequence[str]
    low: np.ndarray
    middle: np.ndarray
    high: np.ndarray
    x_label: str
    y_label: str = ""

    @property
    def legend(self) -> tuple[str, ...]:
        return ("Median", "95% of draws") if (self.high > self.low).any() else ()

    @property
    def ticks(self) -> dict[int, str]:
        """The names that there is room for, by row."""
        rows = range(0, len(self.names), -(-len(self.names) // MOST_ROWS))
        return {row: wrapped(self.names[row], 16) for row in rows}


@dataclass(frozen=True)
class Chart:
    """A grid of panels, with its size in inches. If `shared`, they are small and on one scale."""

    title: str
    panels: Sequence[Panel | Bars]
    height: float
    width: float = WIDTH
    columns: int = 1
    shared: bool = False

    @property
    def rows(self) -> int:
        return -(-len(self.panels) // self.columns)
