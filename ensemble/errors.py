"""The errors and warnings that users see."""

import difflib
import importlib
from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType

_LONGEST_QUOTE = 160
# The modules that the command hides from other libraries, until `import_extra` asks for them.
hidden_extras: set[str] = set()


@dataclass(frozen=True)
class Location:
    """The file that an error is in, with the line's number and text if they are known."""

    file: str
    line: int | None = None
    text: str | None = None


class InputError(ValueError):
    """The user's input is wrong. The command prints the error and exits with status 2.

    Attributes:
        cause: What is wrong.
        mend: How to put it right. It may be empty.
        where: The file and line at fault, if they are known.
    """

    def __init__(self, cause: str, mend: str = "", where: Location | None = None) -> None:
        super().__init__(cause, mend, where)
        self.cause, self.mend, self.where = cause, mend, where

    def __str__(self) -> str:
        where, lines = self.where, [self.cause]
        if where:
            line = f":{where.line}" if where.line else ""
            lines = [f"{where.file}{line}: {self.cause}"]
            if where.line and where.text:
                lines.append(f"    {where.line} | {shorten(where.text.rstrip())}")
        return "\n".join([*lines, self.mend] if self.mend else lines)


class RunError(RuntimeError):
    """A known failure that is not the input's fault, such as a full disk.

    The command prints the error and exits with status 1.
    """


class EnsembleWarning(UserWarning):
    """The category of warnings that a user should read before trusting a result."""


def shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def suggest(name: str, choices: Iterable[str]) -> str:
    """Return a hint for a misspelt name: the nearest of the choices, or else a list of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(shorten(name).lower(), by_lower_case, n=1)
    if nearest:
        return f'Did you mean "{by_lower_case[nearest[0]]}"?'
    if not by_lower_case:
        return "There are none to choose from."
    return f"Choose from: {shorten(', '.join(by_lower_case.values()))}."


def import_extra(module: str, extra: str) -> ModuleType:
    """Import a module that comes with an optional extra, or say how to install it."""
    hidden_extras.discard(module)
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f'this needs the "{extra}" extra, which is not installed ({error})',
            f'In the project\'s folder, run: pip install ".[{extra}]"',
        ) from error
