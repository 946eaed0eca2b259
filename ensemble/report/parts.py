"""The parts of a report. Their text is plain, and the template escapes it."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ensemble.report.charts import Chart
from ensemble.report.drawing import Drawing
from ensemble.report.layout import laid_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Text, or a first line with a smaller second one.
TableCell = str | tuple[str, str]


@dataclass
class ReportTable:
    """A table whose first column names the rows. A cell that is a pair has two lines.

    If `numeric`, the other columns hold numbers, and are aligned to the right.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[TableCell]]
    caption: str = ""
    numeric: bool = True


@dataclass
class Picture:
    """A plot that is drawn only if the page has room. `render` sets `source` to its data URL."""

    draw: Callable[[], "Chart | Drawing | Figure"]
    alt: str
    source: str = ""

    def render(self) -> None:
        if isinstance(drawn := self.draw(), Chart):
            drawn = laid_out(drawn)
        if isinstance(drawn, Drawing):
            svg = drawn.svg()
        else:
            from ensemble.report.style import rendered

            svg = rendered(drawn, "svg")
        self.source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


@dataclass
class Section:
    """A section, which starts closed if `folded`. Its `findings` are (subject, statement)."""

    title: str
    findings: list[tuple[str, str]] = field(default_factory=list)
    text: list[str] = field(default_factory=list)
    caution: str = ""
    tables: list[ReportTable] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    code: str = ""
    folded: bool = False
    tables_first: bool = False
