"""What is worth saying about data, in a form that can be cut to some dates and merged."""

from collections.abc import Iterable
from typing import Any, NamedTuple

_ITEMS_SHOWN = 3


class Note(NamedTuple):
    """Reads as `before`, the first few `items`, and `after`. With a `column`, they are dates."""

    before: str
    items: tuple[str, ...] = ()
    after: str = ""
    column: str | None = None

    def __str__(self) -> str:
        spare = len(self.items) - _ITEMS_SHOWN
        more = f" and {spare} more" if spare > 0 else ""
        return self.before + ", ".join(self.items[:_ITEMS_SHOWN]) + more + self.after


def on_dates(column: str, before: str, dates: Iterable[Any], after: str = "") -> list[Note]:
    """A note, unless there are no dates."""
    items = tuple(map(str, dates))
    return [Note(before, items, after, column)] if items else []
