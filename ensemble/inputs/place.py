"""A position in a YAML file or a Python mapping, for errors that point at it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ensemble.errors import InputError, Location

Key = str | int


@dataclass(frozen=True)
class Place:
    """The position of an entry in a user's file, such as `place / "parameters" / "R0"`.

    Attributes:
        file: The file's name, as messages show it.
        keys: The mapping keys and list indices that lead from the root to the entry.
        line_of: The line number, from 1, of each path of keys that the file has.
        lines: The text of the file's lines, indexed from 0.
    """

    file: str
    keys: tuple[Key, ...] = ()
    line_of: Mapping[tuple[Key, ...], int] = field(default_factory=dict, repr=False, compare=False)
    lines: Sequence[str] | Mapping[int, str] = field(default=(), repr=False, compare=False)

    @classmethod
    def at(cls, location: Location) -> "Place":
        """Return the place of a single line, in a file that need not be YAML."""
        line = location.line
        return (
            cls(location.file, (), {(): line}, {line - 1: location.text or ""})
            if line
            else cls(location.file)
        )

    def __truediv__(self, key: Key) -> "Place":
        return replace(self, keys=(*self.keys, key))

    @property
    def location(self) -> Location:
        """The line of this entry or, if the file lacks it, of the nearest enclosing entry."""
        for depth in range(len(self.keys), -1, -1):
            if line := self.line_of.get(self.keys[:depth]):
                return Location(self.file, line, self.lines[line - 1])
        path = ".".join(map(str, self.keys))
        return Location(f"{self.file}: {path}" if path else self.file)

    def error(self, cause: str, mend: str = "") -> InputError:
        return InputError(cause, mend, self.location)
