"""Parameter values: one for all, or one a stratum, within the parameter's range."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import PurePath
from typing import Any

from ensemble.errors import suggest
from ensemble.inputs.numbers import parse_number
from ensemble.inputs.place import Place
from ensemble.language.model import Parameter, Strata

Cell = dict[str, int]


def check_known(name: str, known: Collection[str], what: str, place: Place) -> None:
    if name not in known:
        raise place.error(f'unknown {what} "{name}"', suggest(name, known))


def warning_at(place: Place, text: str) -> str:
    """A warning that begins with its file and line. The folder is left out of a report."""
    location = place.location
    if not location.line:
        return f"{location.file}: {text}"
    return f"{PurePath(location.file).name}:{location.line}: {text}"


def number_at(raw: object, place: Place) -> float:
    try:
        return parse_number(raw)
    except ValueError as error:
        raise place.error(str(error)) from None


def cells(
    raw: Any,
    by: Sequence[str],
    strata: Strata,
    place: Place,
    is_value: Callable[[Any], bool] = lambda raw: False,
) -> Iterator[tuple[Cell, Any, Place]]:
    """Yield (cell, value, place) for each value in nested lists or mappings by label.

    Args:
        by: The stratifications, from the outermost level of nesting to the innermost.
        is_value: Whether a list or mapping is itself one value, such as a distribution.
    """
    if not isinstance(raw, list | dict) or is_value(raw):
        yield {}, raw, place
        return
    if not by:
        raise place.error(
            "expected one value here, but found several",
            "A range is written {uniform: [low, high]}; values by stratum need strata.",
        )
    labels = strata[by[0]]
    if isinstance(raw, list) and len(raw) != len(labels):
        raise place.error(
            f'found {len(raw)} values, but "{by[0]}" has {len(labels)} strata',
            "Give one value a stratum, or one for all. A range is written {uniform: [low, high]}.",
        )
    for key, entry in enumerate(raw) if isinstance(raw, list) else raw.items():
        index = key if isinstance(key, int) else label_index(key, by[0], strata, place / key)
        for cell, value, where in cells(entry, by[1:], strata, place / key, is_value):
            yield {by[0]: index, **cell}, value, where


def label_index(label: str, stratification: str, strata: Strata, place: Place) -> int:
    labels = strata[stratification]
    if label not in labels:
        raise place.error(f'"{stratification}" has no stratum "{label}"', suggest(label, labels))
    return labels.index(label)


def index_of(cell: Cell, strata: Strata) -> tuple[int | slice, ...]:
    """Where a cell lies in an array that has one axis a stratification."""
    return tuple(cell.get(name, slice(None)) for name in strata) if cell else ()


def shape_of(by: frozenset[str], strata: Strata) -> tuple[int, ...]:
    """Return the broadcastable shape of a value that varies over the stratifications `by`."""
    return tuple(len(labels) if name in by else 1 for name, labels in strata.items()) if by else ()


def fault_in(name: str, parameter: Parameter, value: float) -> tuple[str, str] | None:
    """Return an error's cause and hint if the parameter cannot take this value, or else None."""
    low, high = parameter.low, parameter.high
    if math.isnan(value):
        return f"{name} must be a number, not NaN", "Give a value in its range."
    if not low <= value <= high:
        limit = f"at least {low:g}" if value < low else f"at most {high:g}"
        percent = high == 1 and 1 < value <= 100
        mend = f"For {value:g} percent write {value / 100:g} or {value:g}%." if percent else ""
        return f"{name} must be {limit}, not {value:g}", mend or "Give a value in its range."
    if math.isinf(value) and not parameter.may_be_infinite:
        return f"{name} must be finite", 'A model allows infinity with "max: .inf".'
    if parameter.whole and math.isfinite(value) and value != round(value):
        return f"{name} must be a whole number, not {value:g}", "Round it."
    return None


def checked_value(name: str, parameter: Parameter, raw: object, place: Place) -> float:
    value = number_at(raw, place)
    if fault := fault_in(name, parameter, value):
        raise place.error(*fault)
    return value
