"""A position in a YAML file or a Python mapping, for errors that point at it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ensemble.errors import InputError, Location

Key = str | int


@dataclass(frozen=True)
class Place:
    """`place / "parameters" / "R0"` is the place of that entry."""

    file: str
    keys: tuple[Key, ...] = ()
    line_of: Mapping[tuple[Key, ...], int] = field(default_factory=dict, repr=False, compare=False)
    lines: Sequence[str] | Mapping[int, str] = field(default=(), repr=False, compare=False)

    @classmethod
    def at(cls, location: Location) -> "Place":
        """The place of one line of any file."""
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
        """The line of this entry, or of the nearest one around it that the file has."""
        for depth in range(len(self.keys), -1, -1):
            if line := self.line_of.get(self.keys[:depth]):
                return Location(self.file, line, self.lines[line - 1])
        path = ".".join(map(str, self.keys))
        return Location(f"{self.file}: {path}" if path else self.file)

    def error(self, cause: str, mend: str = "") -> InputError:
        return InputError(cause, mend, self.location)
