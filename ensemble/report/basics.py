"""What every plot shares without matplotlib: colours, wrapped text and selection from a result."""

import textwrap
from collections.abc import Iterable

import xarray as xr

from ensemble.errors import InputError, suggest
from ensemble.results.wording import plain_number

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#555555"
COLOURS = (BLUE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9", VERMILION, "#000000")
DASHES = ("-", "--", "-.", ":")
AXIS_COLOUR, GRID_COLOUR = "#999999", "#e6e6e6"
# In inches. It is narrow enough for the text to be read on a phone.
WIDTH = 5.0


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, max_lines=3, placeholder="...")


def tick_label(value: float) -> str:
    return plain_number(round(value, 12), 4)


def group(result: xr.DataTree, name: str, mend: str) -> xr.Dataset:
    """Return a result's dataset, or raise an InputError with the hint `mend` if it has none."""
    if name not in result.children:
        raise InputError(f'this result has no group "{name}"', mend)
    return result[name].to_dataset()


def pick(name: str | None, choices: Iterable[object], what: str) -> str:
    """Check `name` against the choices and return it, or return the first if it is None."""
    names = [str(choice) for choice in choices]
    if not names or (name is not None and name not in names):
        raise InputError(f'this result has no {what} "{name or ""}"', suggest(name or "", names))
    return names[0] if name is None else name
