"""What a page is made of. All text in these is plain, and the template escapes it."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from ensemble.report.style import rendered


@dataclass
class Table:
    """The first column names the row. A cell may have a second, smaller line."""

    header: Sequence[str]
    rows: Sequence[Sequence[str | tuple[str, str]]]
    caption: str = ""
    numeric: bool = True


@dataclass
class Picture:
    """It is drawn only if the page has room for it."""

    draw: Callable[[], Figure]
    alt: str
    source: str = ""

    def render(self) -> None:
        encoded = base64.b64encode(rendered(self.draw(), "svg")).decode()
        self.source = f"data:image/svg+xml;base64,{encoded}"


@dataclass
class Section:
    """`findings` are (subject, statement). A folded section opens on a click."""

    title: str
    findings: list[tuple[str, str]] = field(default_factory=list)
    text: list[str] = field(default_factory=list)
    caution: str = ""
    tables: list[Table] = field(default_factory=list)
    pictures: list[Picture] = field(default_factory=list)
    code: str = ""
    folded: bool = False
    tables_first: bool = False
