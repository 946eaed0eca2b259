"""A line of the check's table."""

from typing import NamedTuple


class Row(NamedTuple):
    name: str
    found: str
    problems: list[str]

    def __str__(self) -> str:
        line = f"{'FAIL' if self.problems else 'ok':<5}{self.name:<33} {self.found}"
        return "\n".join([line, *(f"       {problem}" for problem in self.problems)])
