"""Age ranges, and contact matrices carried from the bands of a survey to a model's brackets.

In every matrix a row is one person and a column is whom they meet. Edges are lower edges in
years, and the last range is open. What cannot be done raises ValueError with the cause.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

_AGE = r"(\d{1,3}(?:\.\d+)?)"
_AGE_KEY = re.compile(r"(?:^|_)ages?(?:_|$|group|band|class)", re.IGNORECASE)
_UNITS = re.compile(r"(?<![a-z])(?:aged?|ages|years?|yrs?|y|old)(?![a-z])")
_RANGE = re.compile(rf"\[?{_AGE} ?(?:[-\u2010-\u2015\u2212,]|to| ) ?{_AGE}([\])]?)")
_BELOW = re.compile(rf"(?:<|under|below|less than) ?{_AGE}")
_OPEN = re.compile(
    rf"{_AGE} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up))"
    rf"|(?:>=|\u2265) ?{_AGE}|\[{_AGE}, ?inf[\])]"
)
_OVER = re.compile(rf"(?:>|over|above) ?{_AGE}")
_OLDEST = 130  # A larger number, such as 999, is a code.

# How much nearer to reciprocal the transpose must be. Surveys are never quite reciprocal.
_TRANSPOSED_MARGIN = 0.7


def age_edges(labels: Iterable[object]) -> list[float] | None:
    """The lower edges of labels such as "0-4" and "75+"; None unless they are adjoining ranges."""
    edges: list[float] = []
    next_starts: tuple[float, ...] | None = None
    for label in labels:
        found = _age_range(str(label))
        if found is None:
            return None
        starts = [age for age in found[0] if next_starts is None or age in next_starts]
        if not starts or (edges and starts[0] <= edges[-1]):
            return None
        edges.append(starts[0])
        next_starts = found[1]
    return edges or None


def age_stratifications(strata: Mapping[str, Sequence[str]]) -> list[str]:
    """Return the stratifications named as ages, or else those labelled as ranges from birth."""
    named = [key for key in strata if key == "age"] or list(filter(_AGE_KEY.search, strata))
    return named or [
        key
        for key, labels in strata.items()
        if (edges := age_edges(labels)) and edges[0] == 0 and edges[-1] > len(edges) + 5
    ]


def age_spans(labels: Iterable[str]) -> dict[int, tuple[float, float]]:
    """Return the half-open range of ages of each label that is an age, by its position."""
    texts = list(labels)
    found = {i: r for i, text in enumerate(texts) if (r := _age_range(text)) and r[0][0] <= _OLDEST}
    starts = {low[0] for i, (low, _) in found.items() if len(low) == 1 and not texts[i].isdigit()}
    # Whether "0-5" stops short of 5, as it does before "5-10".
    closed = [(low[0], high) for low, high in found.values() if len(high) == 2]
    short = sum((high[0] in starts and high[0] > low) - (high[1] in starts) for low, high in closed)
    ends = {i: high[0 if short > 0 else -1] if high else math.inf for i, (_, high) in found.items()}
    joins = set(ends.values())
    return {
        i: (next((age for age in low if age in joins), low[0]), ends[i])
        for i, (low, _) in found.items()
    }


def youngest_first(labels: Sequence[str]) -> list[int]:
    """Return the labels' positions in the order of their ages, or as they are if any is no age."""
    spans = age_spans(labels)
    return sorted(range(len(labels)), key=spans.__getitem__ if len(spans) == len(labels) else None)


def _age_range(label: str) -> tuple[tuple[float, ...], tuple[float, ...]] | None:
    """The ages at which this range may start, and those at which the next one may."""
    text = " ".join(_UNITS.sub(" ", label.lower().replace("_", " ")).split())
    if re.fullmatch(_AGE, text):
        return (float(text),), (float(text) + 1,)
    if match := _RANGE.fullmatch(text):
        low, high = float(match[1]), float(match[2])
        # Both "0-4, 5-9" and "0-5, 5-10" are in use.
        return ((low,), (high,) if match[3] == ")" else (high, high + 1)) if low <= high else None
    if match := _BELOW.fullmatch(text):
        return (0.0,), (float(match[1]),)
    if match := _OPEN.fullmatch(text):
        return (float(match[1] or match[2] or match[3]),), ()
    if match := _OVER.fullmatch(text):
        return (float(match[1]) + 1, float(match[1])), ()
    return None


def merge_contacts(
    matrix: ArrayLike,
    band_edges: ArrayLike,
    band_population: ArrayLike,
    bracket_edges: ArrayLike,
    bracket_population: ArrayLike,
) -> np.ndarray:
    """Contacts between brackets: summed over those met, averaged over those who meet them.

    A band that a bracket's edge cuts is split evenly by year. The open last band has no width,
    so it is split by `bracket_population`. Ages below the first bracket are left out.
    """
    contacts, people = _checked(matrix, band_population)
    bands, brackets = _edges(band_edges), _edges(bracket_edges)
    if len(bands) != len(people):
        raise ValueError(f"the matrix has {len(people)} rows but there are {len(bands)} age bands")
    if brackets[0] < bands[0]:
        raise ValueError(
            f"the matrix starts at age {bands[0]:g}, but the first bracket at {brackets[0]:g}"
        )
    band_ends, bracket_ends = np.append(bands[1:], math.inf), np.append(brackets[1:], math.inf)
    years = np.minimum.outer(band_ends, bracket_ends) - np.maximum.outer(bands, brackets)
    years = np.maximum(years, 0)

    share = np.empty_like(years)  # Of each band's people, the part in each bracket.
    share[:-1] = years[:-1] / np.diff(bands)[:, None]
    in_last_band = np.append(years[-1, :-1] / np.diff(brackets), 1.0)
    oldest = in_last_band * _population(bracket_population, len(brackets))
    oldest = oldest if oldest.any() else in_last_band
    share[-1] = oldest / oldest.sum()

    weights = share * people[:, None]
    weights = np.where(weights.any(axis=0), weights, years > 0)  # An empty bracket: a plain mean.
    return (weights / weights.sum(axis=0)).T @ contacts @ share


def make_reciprocal(matrix: ArrayLike, population: ArrayLike) -> np.ndarray:
    """Make both sides agree on their contacts: C'_ij = (N_i C_ij + N_j C_ji) / (2 N_i)."""
    contacts, people = _checked(matrix, population)
    totals = people[:, None] * contacts * (people > 0)  # Nobody meets an empty group.
    rows = people[:, None]
    return np.divide(totals + totals.T, 2 * rows, out=contacts.copy(), where=rows > 0)


def looks_transposed(matrix: ArrayLike, population: ArrayLike) -> bool:
    """Whether the transpose is clearly nearer to reciprocal. Equal groups cannot tell."""
    contacts, people = _checked(matrix, population)
    present = np.flatnonzero(people)
    contacts, people = contacts[np.ix_(present, present)], people[present]
    return _imbalance(contacts.T, people) < _TRANSPOSED_MARGIN * _imbalance(contacts, people) - 1e-9


def _imbalance(contacts: np.ndarray, people: np.ndarray) -> float:
    """The share of contacts between groups that only one side reports."""
    totals = people[:, None] * contacts
    np.fill_diagonal(totals, 0)
    return float(np.abs(totals - totals.T).sum() / (2 * totals.sum())) if totals.any() else 0.0


def _checked(matrix: ArrayLike, population: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    contacts = np.asarray(matrix, np.float64)
    if contacts.ndim != 2 or contacts.shape[0] != contacts.shape[1]:
        shape = " by ".join(map(str, contacts.shape))
        raise ValueError(f"a contact matrix must be square, and this one is {shape}")
    if not (np.isfinite(contacts) & (contacts >= 0)).all():
        raise ValueError("contacts must be finite and not negative")
    return contacts, _population(population, len(contacts))


def _population(population: ArrayLike, groups: int) -> np.ndarray:
    people = np.asarray(population, np.float64)
    if people.shape != (groups,):
        raise ValueError(f"there are {groups} age groups but {people.size} populations")
    if not (np.isfinite(people) & (people >= 0)).all():
        raise ValueError("populations must be finite and not negative")
    return people


def _edges(edges: ArrayLike) -> np.ndarray:
    ages = np.asarray(edges, np.float64).ravel()
    if not ages.size or not np.isfinite(ages).all() or any(a >= b for a, b in pairwise(ages)):
        raise ValueError("age groups must start at finite ages, from the youngest to the oldest")
    return ages
