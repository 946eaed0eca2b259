"""Names for one stratum of a parameter, such as severe_fraction[85+], that are safe in a path.

A `Cell` identifies the stratum: it maps each stratification to the index of a label.
"""

import itertools
import re
from collections.abc import Iterable

from ensemble.language.model import Strata
from ensemble.language.values import Cell

_UNSAFE_IN_PATHS = re.compile(r'[\x00-\x1f/\\:*?"<>|%]')


def path_safe(name: str) -> str:
    """Percent-encode characters that are unsafe in a path, since each stored name is a folder."""
    return _UNSAFE_IN_PATHS.sub(lambda match: f"%{ord(match[0]):02X}", name)


def cell_name(parameter: str, cell: Cell, strata: Strata) -> str:
    labels = [strata[key][cell[key]] for key in strata if key in cell]
    return path_safe(f"{parameter}[{','.join(labels)}]") if cell else parameter


def all_cells(by: Iterable[str], strata: Strata) -> list[Cell]:
    keys = [key for key in strata if key in by]
    indices = itertools.product(*(range(len(strata[key])) for key in keys))
    return [dict(zip(keys, index, strict=True)) for index in indices]


def cell_names(parameter: str, by: Iterable[str], strata: Strata) -> list[str]:
    return [cell_name(parameter, cell, strata) for cell in all_cells(by, strata)]
