"""Strata named by their labels: in expressions, and in a flow's `only` and `move`."""

from collections.abc import Iterable, Mapping

import numpy as np

from ensemble.errors import suggest
from ensemble.inputs.place import Place
from ensemble.language.expressions import Call, Tree
from ensemble.language.model import Strata
from ensemble.language.values import Cell, label_index


def as_indicator(call: Call, strata: Iterable[str]) -> Tree:
    """Turn `age[young]` into an indicator: 1 in those strata and 0 in the others."""
    if call.function == "pick" and isinstance(key := call.arguments[0], str) and key in strata:
        return Call("among", (1.0,), key, labels=call.labels)
    return call


def _parts(text: str, known: Iterable[str]) -> list[str]:
    """Split the text at its commas, unless the whole of it is a known label."""
    return [part.strip().strip("\"'") for part in ([text] if text in known else text.split(","))]


def picked_cell(call: Call, strata: Strata, place: Place) -> Cell:
    """Return the stratum that `x[...]` selects, as an index for each stratification named."""
    chosen = picked_strata(call, strata, place)
    for key in [key for key, labels in chosen.items() if len(labels) > 1]:
        raise place.error(
            f"two strata of {key} are picked at once",
            f"Add them up, or write total(x * {key}[{call.labels[0]}]).",
        )
    return {key: strata[key].index(label) for key, (label,) in chosen.items()}


def picked_strata(call: Call, strata: Strata, place: Place) -> dict[str, tuple[str, ...]]:
    """Return the labels in the brackets of `x[...]`, by their stratification."""
    every = [label for labels in strata.values() for label in labels]
    chosen: dict[str, tuple[str, ...]] = {}
    for part in _parts(call.labels[0], every):
        keys, label = [key for key, labels in strata.items() if part in labels], part
        if not keys and (key := part.partition("=")[0].strip()) in strata:
            keys, label = [key], part.partition("=")[2].strip().strip("\"'")
        if not keys:
            raise place.error(f'no stratum is called "{part}"', suggest(part, every))
        if len(keys) > 1:
            raise place.error(
                f'"{part}" is a stratum of both {keys[0]} and {keys[1]}',
                f"Say which, as in [{keys[0]}={part}].",
            )
        index = label_index(label, keys[0], strata, place)
        chosen[keys[0]] = (*chosen.get(keys[0], ()), strata[keys[0]][index])
    return chosen


def along(values: np.ndarray, key: str, strata: Strata) -> np.ndarray:
    """Reshape one value for each label of `key` so that it broadcasts over all strata."""
    return np.reshape(values, [-1 if other == key else 1 for other in strata])


def among(chosen: Mapping[str, Iterable[str]], strata: Strata, place: Place) -> np.ndarray:
    """Return a mask of the strata that have a chosen label in every stratification named."""
    mask = np.ones([1] * len(strata), bool)
    for key, labels in chosen.items():
        _check_stratification(key, strata, place)
        indices = [label_index(label, key, strata, place / key) for label in labels]
        mask = mask & along(np.isin(np.arange(len(strata[key])), indices), key, strata)
    return mask


def same_label(first: str, second: str, strata: Strata, place: Place) -> np.ndarray:
    """Return a mask of the strata whose labels in the two stratifications are equal."""
    for key in (first, second):
        _check_stratification(key, strata, place)
    one, other = (along(np.array(strata[key]), key, strata) for key in (first, second))
    if first == second or not (one == other).any():
        raise place.error(f"{first} and {second} must be two stratifications with labels in common")
    return one == other


def indicator(call: Call, strata: Strata, place: Place) -> np.ndarray:
    """The value of `age[young, old]` or of `same(home, place)`."""
    if call.function == "same":
        return same_label(call.labels[0], call.labels[1], strata, place).astype(float)
    key = str(call.over)
    labels = call.labels if len(call.labels) > 1 else _parts(call.labels[0], strata[key])
    return among({key: labels}, strata, place).astype(float)


def _check_stratification(key: str, strata: Strata, place: Place) -> None:
    if key not in strata:
        raise place.error(f'unknown stratification "{key}"', suggest(key, strata))
