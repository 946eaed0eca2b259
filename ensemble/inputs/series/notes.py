"""Notes to the user about their data, structured so that they can be filtered and merged."""

from collections.abc import Iterable
from typing import NamedTuple

_ITEMS_SHOWN = 3


class Note(NamedTuple):
    """A message that is printed as `before`, the first few `items`, and `after`.

    If `column` is set, the note is about that column and the items are dates.
    """

    before: str
    items: tuple[str, ...] = ()
    after: str = ""
    column: str | None = None

    def __str__(self) -> str:
        spare = len(self.items) - _ITEMS_SHOWN
        more = f" and {spare} more" if spare > 0 else ""
        return self.before + ", ".join(self.items[:_ITEMS_SHOWN]) + more + self.after


def date_notes(column: str, before: str, dates: Iterable[object], after: str = "") -> list[Note]:
    """Return a list with one note about these dates, or an empty list if there are none."""
    items = tuple(map(str, dates))
    return [Note(before, items, after, column)] if items else []
