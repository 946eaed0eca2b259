"""Detects rows that are totals of other rows, such as "World" among countries.

Adding such a row to its own parts would count cases twice. The evidence is a heuristic log odds:
how unlikely the match is by chance, less the log of the number of sets that were searched.
"""

import re
from collections.abc import Iterator
from enum import IntEnum
from math import comb, log

import numpy as np

_GRAND_TOTAL = re.compile(
    r"world(wide)?|global|national|nation(wide)?|statewide|overall|both(sexes)?|(grand)?totale?"
    r"|all(ages|regions|states|sexes|countries|areas)?"
)
_GROUP = re.compile(
    r"africa|asia|europe|oceania|(north|south)america|americas|europeanunion.*|eu(/eea)?.?(27)?.?"
    r"|(high|low|(upper|lower)-?middle)-?income(countries)?|(world|asia)excl.*|.*total"
)
# How far a published total may be from its parts, which lack cases of unknown place.
TOLERANCE = 0.05
# With more such cases, up to this share (half of it on few dates), a total is known by its noise.
_UNPLACED = 0.5
# The log odds needed to accept a match: for small counts, for larger ones, and for a total's name.
_SURE_IF_SMALL, _SURE, _SURE_IF_NAMED = 12.0, 5.5, 1.5
_SMALL_COUNT = 20
_MIN_DATES_IF_INEXACT = 10
_MAX_PARTS_ENUMERATED, _MAX_PARTS_FITTED, _MAX_LAYERS = 10, 300, 5


class Verdict(IntEnum):
    NO = 0
    PERHAPS = 1
    YES = 2


def names_grand_total(labels: list[str]) -> bool:
    """Return whether any of the labels names a grand total, such as "world" or "allages"."""
    return any(map(_GRAND_TOTAL.fullmatch, labels))


class AggregateDetector:
    """Decides, on construction, which parts of a sum are themselves sums of other parts.

    Args:
        values: The counts as (part, date), with NaN for gaps.
        labels: The parts' labels as (part, label column), normalised by `label_key`.

    Attributes:
        left_out: Marks the parts whose counts are already included in other parts.
        doubtful: Marks the parts that may be totals, where the numbers are inconclusive.
        whole: The part to use alone, if the others add up to it several times over.
    """

    def __init__(self, values: np.ndarray, labels: np.ndarray) -> None:
        self._known, self._values = np.isfinite(values), np.nan_to_num(values)
        self._labels, self._sizes = labels, np.abs(self._values).sum(1)
        self._says_total = np.array(
            [
                names_grand_total(row) or bool(row and _GROUP.fullmatch(row[0]))
                for row in labels.tolist()
            ]
        )
        self.left_out = np.zeros(len(values), bool)
        self.doubtful = np.zeros(len(values), bool)
        self.whole: int | None = None
        ascending = np.argsort(self._sizes, kind="stable")
        largest = int(ascending[-1])
        self._leave_out_tier(largest)
        # Smaller sums go first, so that larger ones are compared with single parts alone.
        for part in ascending[-_MAX_PARTS_FITTED:].tolist():
            if not self.left_out[part] and self._sizes[part]:
                self._examine(part)
        if not self.left_out[largest] or self._is_exceeded(largest):
            self._look_for_layers(largest)
        if self.whole is None:
            self._look_for_twins(largest)
        if not self._says_total[~self.left_out].all():
            self.doubtful |= self._says_total & (self._sizes > 0)
        self.doubtful &= ~self.left_out

    def _is_exceeded(self, part: int) -> bool:
        return bool(self._sizes[~self.left_out].sum() > (1 + TOLERANCE) * self._sizes[part])

    def _leave_out_tier(self, largest: int) -> None:
        """Exclude a total with its overlapping subtotals, such as continents and income groups."""
        for blank in (self._labels == "").T:
            groups = (set(self._labels[blank].flat) & set(self._labels[~blank].flat)) - {""}
            is_tier = blank[largest] and (self._says_total[largest] or groups)
            if is_tier and self._judge(largest, ~blank) == Verdict.YES:
                self.left_out = blank.copy()
                return
        if self._says_total[largest] and self._judge(largest, ~self._says_total) == Verdict.YES:
            self.left_out = self._says_total.copy()

    def _look_for_layers(self, largest: int) -> None:
        """Check whether the other parts add up to the largest several times over.

        That happens when a table breaks one total down in several ways, such as by age and by sex.
        """
        others = np.arange(len(self._sizes)) != largest
        layers = round(self._sizes[others].sum() / (self._sizes[largest] or np.inf))
        if 2 <= layers <= _MAX_LAYERS and others.sum() >= 2 * layers:
            # Equal parts also add up to a multiple of any one part, so the sizes must differ.
            is_apart = self._sizes[others].min() < self._sizes[largest] / 2
            verdict = self._judge(largest, others, log(_MAX_LAYERS), layers)
            if is_apart and verdict == Verdict.YES:
                self.left_out, self.whole = others, largest

    def _look_for_twins(self, largest: int) -> None:
        """Find groups with one member, such as a city that is also a state: two equal parts.

        One of them is left out if that brings the sum nearer to the file's own total.
        """
        seen: set[bytes] = set()
        twins = []
        for part in np.flatnonzero(~self.left_out & (self._sizes > 0)).tolist():
            if (key := self._values[part].tobytes()) in seen:
                twins.append(part)
            seen.add(key)
        excess = (self._values[~self.left_out].sum(0) - self._values[largest]) * self._known[
            largest
        ]
        explains_all = np.allclose(excess, self._values[twins].sum(0) * self._known[largest])
        for part in twins:
            is_sure = _log_odds_of_exact(self._values[part]) >= _SURE_IF_SMALL
            rest = excess - self._values[part] * self._known[largest]
            is_nearer = np.abs(rest).sum() < np.abs(excess).sum()
            if self.left_out[largest] and is_nearer and (explains_all or is_sure):
                self.left_out[part], excess = True, rest
            else:
                self.doubtful[part] |= is_sure and self._values[part].max() >= _SMALL_COUNT

    def _examine(self, part: int) -> None:
        others = ~self.left_out & (self._sizes <= (1 + TOLERANCE) * self._sizes[part])
        others[part] = False
        for members, log_tries in self._groups(part, others):
            verdict = self._judge(part, members, log_tries)
            if verdict == Verdict.YES:
                self.left_out[part] = True
                return
            self.doubtful[part] |= verdict == Verdict.PERHAPS

    def _groups(self, part: int, others: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """Yield sets that `part` may be the sum of, each with the log of the number searched."""
        log_parts = log(len(others))
        yield others, 0.0 if others.sum() == (~self.left_out).sum() - 1 else log_parts
        if self._labels.shape[1] > 1:
            for column in self._labels.T:
                for label in dict.fromkeys(filter(None, self._labels[part].tolist())):
                    yield others & (column == label), log_parts
        pool = np.flatnonzero(others & (self._sizes > 0))
        pool = pool[np.argsort(self._sizes[pool])[-_MAX_PARTS_FITTED:]]
        if len(pool) > 2:
            members = np.zeros(len(others), bool)
            members[pool[self._nearest_subset(part, pool)]] = True
            yield members, log_parts + log(comb(len(pool), int(members.sum())))

    def _nearest_subset(self, part: int, pool: np.ndarray) -> np.ndarray:
        """Find the subset of `pool` whose sum is closest to `part`, with Poisson weights.

        A small pool is searched exhaustively. For a large one, the coefficients of a non-negative
        least squares fit (Lawson and Hanson, 1974) are rounded.
        """
        counts = self._values[part, self._known[part]]
        weights = 1 / np.sqrt(np.abs(counts) + 1)
        target, columns = counts * weights, self._values[pool][:, self._known[part]] * weights
        if len(pool) <= _MAX_PARTS_ENUMERATED:
            subsets = (np.arange(1 << len(pool))[:, None] >> np.arange(len(pool))) & 1
            return subsets[np.abs(subsets @ columns - target).sum(1).argmin()] > 0
        from scipy.optimize import nnls

        try:
            return np.asarray(nnls(columns.T, target)[0] > 0.5)
        except RuntimeError:  # No convergence, so no sum was found.
            return np.zeros(len(pool), bool)

    def _judge(
        self, part: int, members: np.ndarray, log_tries: float = 0, layers: int = 1
    ) -> Verdict:
        """Decide whether `part` is the sum of `members`, divided by `layers`.

        `log_tries` is the log of the number of sets searched: a penalty for multiple comparisons.
        """
        members, says_total = members & (self._sizes > 0), self._says_total[part]
        if members.sum() < (1 if says_total and not log_tries else 2):
            return Verdict.NO
        if self._known[part].all() and self._sizes[members].sum() > 4 * layers * self._sizes[part]:
            return Verdict.NO  # Most sets end here, without a look at their dates.
        dates = self._known[part] & self._known[members].all(0)
        if 2 * dates.sum() < self._known[part].sum():
            dates = self._known[part] & self._known[members].any(0)
        counts, pieces = self._values[part, dates], self._values[members][:, dates] / layers
        size, misses = np.abs(counts).sum(), np.abs(counts - pieces.sum(0))
        is_small = counts.max(initial=0) < _SMALL_COUNT
        if not size or misses.sum() > TOLERANCE * size:
            return Verdict.NO if is_small or log_tries else _with_unplaced(counts, pieces)
        if (misses <= 1e-9 * np.abs(counts)).all():
            odds = _log_odds_of_exact(counts)
            if says_total:
                return Verdict.YES if odds - log_tries / 2 >= _SURE_IF_NAMED else Verdict.PERHAPS
            # Among fixed shares of one curve, some add up to another on every date.
            is_one_match = log_tries and _nearest_distance(counts, pieces, 0) <= len(counts)
            needed = _SURE_IF_SMALL if is_small or log_tries else _SURE
            if odds - log_tries >= needed and not is_one_match:
                return Verdict.YES
            is_notable = odds - log_tries >= (0.75 * _SURE_IF_SMALL if is_small else _SURE / 2)
            return Verdict.PERHAPS if is_notable else Verdict.NO
        if says_total and (not log_tries or layers > 1) and not is_small:
            return Verdict.YES
        if _shares_noise(counts, pieces, log_tries):
            return Verdict.YES
        if log_tries or is_small:
            return Verdict.NO
        is_close = misses.sum() < 0.6 * TOLERANCE * size
        return max(Verdict.PERHAPS if is_close else Verdict.NO, _with_unplaced(counts, pieces))


def _with_unplaced(counts: np.ndarray, pieces: np.ndarray) -> Verdict:
    """Decide whether the counts are the pieces' sum plus some cases of unknown place.

    Such a rest is never negative. A total also repeats its parts' noise, so it scatters less
    against their sum than each of them does against the others. An F test compares the two.
    """
    from scipy.special import fdtr

    rest = counts - pieces.sum(0)
    most = _UNPLACED / (1 if len(counts) >= _MIN_DATES_IF_INEXACT else 2)
    if len(counts) < 3 or rest.min() < 0 or rest.sum() > most * counts.sum():
        return Verdict.NO
    if _is_running_total(counts):
        counts, pieces = np.diff(counts), np.diff(pieces)
    # Dates without a report say nothing.
    counts, pieces = counts[counts != 0], pieces[:, counts != 0]
    added, freedom = pieces.sum(0), (len(counts) - 1) / 2
    if len(counts) < 3 or len(pieces) < 2:
        return Verdict.NO
    usual = np.median([_scatter(piece, added - piece) for piece in pieces])
    ratio = _scatter(counts, added) / usual if usual > 0 else np.inf
    chance = fdtr(freedom, freedom * (len(pieces) - 1), ratio) if ratio < 0.4 else 1.0
    if chance < 0.003 and len(counts) >= _MIN_DATES_IF_INEXACT:
        return Verdict.YES
    return Verdict.PERHAPS if chance < 0.2 else Verdict.NO


def _scatter(one: np.ndarray, other: np.ndarray) -> float:
    """The roughness of one series' share of the two, relative to binomial noise."""
    both = np.maximum(np.abs(one) + np.abs(other), 1)
    share, order = np.abs(one).sum() / both.sum(), 1 + (len(one) >= _MIN_DATES_IF_INEXACT)
    squares = np.diff(one / both, order) ** 2 * both[order - 1 : -1]
    return float(squares.mean() / max(share * (1 - share), 1e-12))


def _shares_noise(counts: np.ndarray, pieces: np.ndarray, log_tries: float) -> bool:
    """Return whether the counts are three times closer to the pieces' sum than to any piece.

    A true total shares the noise of all its parts. A series that is merely similar does not.
    """
    changes = np.count_nonzero(np.diff(counts, 2))
    if changes < _MIN_DATES_IF_INEXACT + log_tries / 2:
        return False
    miss = _nearest_distance(counts, pieces.sum(0)[None], 2) + changes / 2
    return bool(miss < _nearest_distance(counts, pieces, 2) / 3)


def _log_odds_of_exact(counts: np.ndarray) -> float:
    """Return the log odds against a series matching these counts exactly by chance.

    Two Poisson counts of mean m are equal with a probability of about 1 / sqrt(4 π m). So the
    result is the sum of ln(1 + 4 π m) / 2 over the dates on which the count changes.
    """
    steps = np.diff(counts, prepend=0)
    fresh = np.abs(steps if _is_running_total(counts) else counts)[steps != 0]
    return float(np.log1p(4 * np.pi * fresh).sum() / 2)


def _is_running_total(counts: np.ndarray) -> bool:
    return len(counts) > 4 and bool((np.diff(counts, prepend=0) >= 0).mean() > 0.9)


def _nearest_distance(counts: np.ndarray, rivals: np.ndarray, differences: int) -> float:
    """Return the smallest L1 distance from `counts` to a rival that is scaled to the same total.

    Both are first differenced `differences` times, which with 2 removes smooth trends.
    """
    sums = rivals.sum(1, keepdims=True)
    scaled = rivals * counts.sum() / np.where(sums == 0, 1, sums)
    return float(np.abs(np.diff(counts - scaled, differences)).sum(1).min())
