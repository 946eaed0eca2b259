"""A Series, DataFrame or DataArray of a parameter's values, matched to strata by its labels."""

from collections.abc import Sequence
from itertools import permutations
from typing import TYPE_CHECKING, Any

from ensemble.errors import shorten, suggest
from ensemble.inputs.frames import Frame, is_time, is_unlabelled, label_text
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import as_yaml_data
from ensemble.language.model import Strata

if TYPE_CHECKING:
    import pandas as pd


def by_label(raw: Any, by: Sequence[str], strata: Strata, place: Place) -> Any:
    """Replace each labelled object in a parameter's entry by the mapping that a file would have.

    `by` lists the stratifications that the parameter has, and is empty if it may take any one.
    """
    if isinstance(raw, Frame):
        return _nested(_cells(raw, by, strata), by, strata, place)
    if isinstance(raw, list):
        return [by_label(item, by[1:], strata, place / i) for i, item in enumerate(raw)]
    if not isinstance(raw, dict):
        return raw
    if isinstance(rows := raw.get("series"), dict):
        rows = {day: by_label(row, by, strata, place / "series" / day) for day, row in rows.items()}
    return {
        key: rows if key == "series" else by_label(item, by[1:], strata, place / key)
        for key, item in raw.items()
    }


def in_order(frame: Frame, labels: Sequence[str]) -> list[Any]:
    """Return the value of each of one stratification's labels, which must all be there."""
    cells = {cell["labels"]: x for cell, x in _cells(frame, ["labels"], {"labels": tuple(labels)})}
    if lacking := [label for label in labels if label not in cells]:
        raise frame.error(f"there is no value for {shorten(', '.join(lacking))}", "Give each one.")
    return [cells[label] for label in labels]


def _cells(frame: Frame, by: Sequence[str], strata: Strata) -> list[tuple[dict[str, str], Any]]:
    """Return each value, with its label in every stratification that an axis stands for."""
    table = frame.as_pandas()
    for position, dim in enumerate(frame.dims):
        table = table.rename_axis(dim, axis=position) if dim in strata else table
    if table.ndim == 2 and table.shape[1] == 1 and len(by) < 2:
        table = table.iloc[:, 0]
    axes = [axis.get_level_values(i) for axis in table.axes for i in range(axis.nlevels)]
    if any(map(is_time, axes)):
        raise frame.error("these values have dates", 'For a series, write {"series": ...}.')
    keys = _stratifications(frame, axes, by, strata)
    labels = [_labels(axis, strata[key]) for axis, key in zip(axes, keys, strict=True)]
    split = table.index.nlevels
    rows = list(zip(*labels[:split], strict=True))
    cells = [row + other for row in rows for other in [*zip(*labels[split:], strict=True)] or [()]]
    seen = set()
    for cell in cells:
        if cell in seen:
            raise frame.error(f'"{"/".join(cell)}" is given twice', "Keep one, or add them up.")
        seen.add(cell)
    named = (dict(zip(keys, cell, strict=True)) for cell in cells)
    return list(zip(named, table.to_numpy(object).ravel().tolist(), strict=True))


def _labels(axis: "pd.Index", labels: tuple[str, ...]) -> list[str]:
    """Spell an axis as the strata do. One with no labels of its own stands for them in order."""
    spelt = {label.casefold(): label for label in labels} | {label: label for label in labels}
    texts = [(label_text(value), str(value)) for value in axis]
    found = [spelt.get(a) or spelt.get(a.casefold()) or spelt.get(b) or a for a, b in texts]
    is_bare = is_unlabelled(axis) or (is_unlabelled(axis.rename(None)) and len(axis) > 1)
    by_position = is_bare and len(axis) == len(labels) and not set(found) <= set(labels)
    # Numbers that are the labels of other positions could be meant either way.
    is_clear = is_unlabelled(axis) or not set(found) & set(labels)
    return list(labels) if by_position and is_clear else found


def _stratifications(
    frame: Frame, axes: list["pd.Index"], by: Sequence[str], strata: Strata
) -> tuple[str, ...]:
    """Match each axis to a stratification: by its name, else its labels, else its position."""
    known = list(by or strata)
    if len(axes) > len(by or known[:1]):
        has = f"differs only by {' and '.join(by)}" if by else "takes one value for each stratum"
        raise frame.error(
            f"these values have {len(axes)} kinds of label, but the parameter {has}"
            if known
            else "these are several values, but the model has no strata",
            'Give one number, a Series by stratum, or a table under "strata".',
        )

    def strangers(axis: "pd.Index", key: str) -> list[str]:
        return [label for label in _labels(axis, strata[key]) if label not in strata[key]]

    orders = list(permutations(known, len(axes)))
    named = [
        keys
        for keys in orders
        if all(a.name == k or a.name not in strata for a, k in zip(axes, keys, strict=True))
    ]
    if not named:
        names = ", ".join(str(axis.name) for axis in axes)
        raise frame.error(
            f"these values are by {names}, but the parameter is by {', '.join(known)}"
        )
    best = min(named, key=lambda keys: sum(map(len, map(strangers, axes, keys))))
    for axis, key in zip(axes, best, strict=True):
        for label in strangers(axis, key)[:1]:
            raise frame.error(
                f'no stratum is called "{shorten(label)}"',
                f"{suggest(label, strata[key])} The index must hold the labels of the strata.",
            )
    return best


def _nested(
    cells: list[tuple[dict[str, str], Any]], by: Sequence[str], strata: Strata, place: Place
) -> Any:
    if not cells:
        raise place.error("the table is empty", "Check how its rows were chosen.")
    if not cells[0][0]:
        return as_yaml_data(cells[0][1], place)
    key = by[0] if by else next(iter(cells[0][0]))
    parts: dict[str, list[tuple[dict[str, str], Any]]] = {}
    for cell, value in cells:
        rest = {other: label for other, label in cell.items() if other != key}
        for label in [cell[key]] if key in cell else strata[key]:
            parts.setdefault(label, []).append((rest, value))
    # A mapping goes by the first stratification that has one of its labels.
    if not by and key != (first := next(k for k in strata if parts.keys() & set(strata[k]))):
        raise place.error(
            f"these values are by {key}, whose labels are also those of {first}",
            f'Give them under "strata", as the "values" of {key}.',
        )
    return {x: _nested(parts[x], by[1:], strata, place / x) for x in strata[key] if x in parts}
