"""Rows of a population table that count the people of other rows again.

Ages are judged by their ranges, and other rows by their sums. A sum that may well be chance, as
in 100, 100, 200, leaves the row in as a doubt.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from ensemble.study.population.brackets import age_spans

_TOTAL = re.compile(r"(?:grand |sub-? ?)?totals?|sum|all ?ages")
_LIKE_A_TOTAL = re.compile(
    r"total|gesamt|totaal|summe|\b(?:all|both|overall|ensemble|tous|todos|alle)\b(?! other)|^$"
)
# Rounding is taken to move a sum by no more than this share of it.
_ROUNDING = 0.005
# A sum is no coincidence if it had a smaller chance than this of matching.
_CHANCE = 0.01
_BESIDE = "it is the sum of the rows beside it"


class Totals:
    """Finds the totals and subtotals among a table's rows. `people` may hold NaN.

    `left_out` maps each row that is a total to the reason, and `doubts` each row that may be one.
    """

    def __init__(self, labels: Sequence[str], people: np.ndarray) -> None:
        self.left_out: dict[int, str] = {}
        self.doubts: dict[int, str] = {}
        self._labels = [label.casefold().replace("_", " ").strip(" :*") for label in labels]
        self._people: list[float] = people.tolist()
        self._unit = _rounding_unit(people)
        self._spans = age_spans(labels)
        self._has_ranges = any(not labels[row].isdigit() for row in self._spans)

        named = [row for row, label in enumerate(self._labels) if _TOTAL.fullmatch(label)]
        if len(named) < len(labels):
            self.left_out |= dict.fromkeys(named, "it is labelled as a total")
        if self._has_ranges:
            self._nested_ages()
        if not all(0 <= self._people[row] < np.inf for row in self.kept):
            return
        searches: list[Callable[[], object]] = [
            lambda: self._groups(self.kept),
            lambda: self._groups(self.kept[::-1]),
            *(partial(self._breakdowns, row) for row in named[:1] + named[-1:]),
            self._grand_total,
            lambda: self._subtotals(self.kept),
            lambda: self._subtotals(self.kept[::-1]),
            self._grand_total,
        ]
        for search in searches:
            if not self._add_up():
                search()

    def _add_up(self) -> bool:
        """Whether the kept rows make up a total, so that any further sum among them is chance."""
        kept = self.kept
        total = self._sum(kept)
        return any(self._matches(row, total, len(kept)) for row in self.left_out)

    def unmatched(self) -> int | None:
        """Return the row of the table's own total, if the kept rows do not add up to it."""
        totals = [
            row for row in self.left_out if self._people[row] > 0 and not self._is_an_age(row)
        ]
        total, kept = self._sum(self.kept), len(self.kept)
        if not totals or np.isnan(total) or self._add_up():
            return None
        largest = max(totals, key=self._people.__getitem__)
        # Subtotals say nothing of the whole, unless one is more than all the rows.
        is_whole = self._people[largest] > total or (
            len(totals) == 1
            and self.left_out[largest] != _BESIDE
            and "sub" not in self._labels[largest]
        )
        is_rounding = abs(self._people[largest] - total) <= self._unit * (kept + 1) / 2
        return largest if is_whole and not is_rounding else None

    @property
    def kept(self) -> list[int]:
        return [row for row in range(len(self._labels)) if row not in self.left_out]

    def _sum(self, rows: Sequence[int]) -> float:
        return sum(self._people[row] for row in rows)

    def _matches(self, row: int, total: float, parts: int) -> bool:
        value = self._people[row]
        slack = max(self._unit * (parts + 1), _last_place(value)) / 2
        return value > 0 and abs(value - total) <= min(slack, _ROUNDING * value)

    def _is_an_age(self, row: int) -> bool:
        return row in self._spans and (self._has_ranges or len(self._spans) > 10)

    def _sounds_like_a_total(self, row: int) -> bool:
        return bool(_LIKE_A_TOTAL.search(self._labels[row]))

    def _nested_ages(self) -> None:
        """Of ranges that overlap, keep the finest that cover those ages once."""
        spans, reach = self._spans, -1.0
        clusters: list[list[int]] = []
        for row in sorted(spans, key=spans.__getitem__):
            if spans[row][0] >= reach:
                clusters.append([])
            clusters[-1].append(row)
            reach = max(reach, spans[row][1])
        for rows in clusters:
            finest: dict[float, list[int]] = {spans[rows[0]][0]: []}
            for row in rows:
                start, end = spans[row]
                if start in finest and len(finest[start]) >= len(finest.get(end, [])):
                    finest[end] = [*finest[start], row]
            cover = finest.get(max(spans[row][1] for row in rows), [])
            for row in set(rows).difference(cover):
                start, end = spans[row]
                parts = [part for part in cover if start <= spans[part][0] < spans[part][1] <= end]
                tiled = parts and (spans[parts[0]][0], spans[parts[-1]][1]) == (start, end)
                agrees = abs(self._people[row] - self._sum(parts)) <= 0.02 * self._people[row]
                if not cover or (tiled and not (agrees and len(parts) > 1)):
                    self.doubts[row] = "its ages overlap those of other rows"
                else:
                    self.left_out[row] = "other rows cover its ages"

    def _groups(self, rows: list[int]) -> None:
        """Detect a table made of groups, each headed by its sum, perhaps under a grand total."""
        sums = [0.0, *accumulate(self._people[row] for row in rows)]
        for first in (0, 1):
            heads, at = [], first
            while at < len(rows) - 1 and not self._is_an_age(rows[at]):
                end = max(at + 2, _nearest(sums, sums[at + 1] + self._people[rows[at]]))
                if not self._matches(rows[at], sums[end] - sums[at + 1], end - at - 1):
                    break
                while end < len(rows) and not self._people[rows[end]]:
                    end += 1
                heads.append(at)
                at = end
            several = sum(end - head > 2 for head, end in pairwise([*heads, at]))
            if at == len(rows) and several > 1:
                found = [rows[head] for head in heads]
                if first and self._matches(rows[0], self._sum(found), len(found)):
                    found.append(rows[0])
                elif first:
                    return
                self.left_out |= dict.fromkeys(found, _BESIDE)
                return

    def _breakdowns(self, total: int) -> bool:
        """Where the rows add up to the total several times over, keep the finest breakdown."""
        rows = [row for row in self.kept if row != total]
        sums = [0.0, *accumulate(self._people[row] for row in rows)]
        blocks, at = [], 0
        while at < len(rows):
            end = _nearest(sums, sums[at] + self._people[total])
            if end < at + 2 or not self._matches(total, sums[end] - sums[at], end - at):
                return False
            blocks.append(rows[at:end])
            at = end
        for block in sorted(blocks, key=len, reverse=True)[1:]:
            self.left_out |= dict.fromkeys(block, "other rows divide the same people")
        return len(blocks) > 1

    def _grand_total(self) -> None:
        rows = self.kept
        row = max(rows, key=self._people.__getitem__)
        rest, value = [other for other in rows if other != row], self._people[row]
        if len(rest) < 2 or value <= 0 or self._is_an_age(row):
            return
        gap = abs(value - self._sum(rest))
        odd = row not in self._spans and all(other in self._spans for other in rest)
        marked = odd or self._sounds_like_a_total(row)
        unlikely = max(2 * gap, self._unit) < _CHANCE * value
        at_an_end = len(rest) > 2 and row in (rows[0], rows[-1])
        matches = self._matches(row, self._sum(rest), len(rest))
        if (marked and gap <= 0.02 * value) or (matches and (unlikely or at_an_end)):
            self.left_out[row] = "it is the sum of the other rows"
            self.doubts.pop(row, None)
        elif gap <= _ROUNDING * value:
            self.doubts[row] = "it has as many people as the other rows together"
        elif (marked or self._unit < _CHANCE**2 * value) and self._breakdowns(row):
            self.left_out[row] = "it is the sum of other rows"
        elif self._sounds_like_a_total(row) and self._labels[row]:
            self.doubts[row] = "it is named like a total, though it is not the sum of the rest"

    def _subtotals(self, rows: list[int]) -> None:
        """Detect rows that sum the run of rows before them. A subtotal then stands for its run."""
        sums = [0.0]
        for row in rows:
            value = self._people[row]
            start = _nearest(sums, sums[-1] - value)
            parts, total = len(sums) - 1 - start, sums[-1] - sums[start]
            if parts > 1 and not self._is_an_age(row) and self._matches(row, total, parts):
                # Each row has two runs that might match, with sums about a row's size apart.
                chance = 2 * len(rows) * (2 * abs(value - total) + self._unit) * parts / value
                if chance < _CHANCE / 10 or self._sounds_like_a_total(row):
                    self.left_out[row] = _BESIDE
                    self.doubts.pop(row, None)
                    sums[start + 1 :] = sums[-1:]
                    continue
                if chance < 10 * _CHANCE:
                    self.doubts.setdefault(row, "it has as many people as the rows beside it")
            sums.append(sums[-1] + value)


def _nearest(sums: list[float], wanted: float) -> int:
    above = min(bisect_left(sums, wanted), len(sums) - 1)
    return min(above, max(above - 1, 0), key=lambda index: abs(sums[index] - wanted))


def _last_place(value: float) -> float:
    """The place of the last digit that is not 0: 100 for 5,200."""
    digits, _, exponent = f"{value:.11e}".partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.rstrip("0").partition(".")[2]))


def _rounding_unit(people: np.ndarray) -> float:
    return min(map(_last_place, people[np.isfinite(people) & (people > 0)].tolist()), default=1.0)
