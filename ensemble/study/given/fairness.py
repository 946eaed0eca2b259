"""Measures whether the first rows of given draws are a fair sample of them all."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from ensemble.study.study import FIT_DRAW, Study

_FALSE_ALARMS, _SMALLEST_SHIFT, _MOST_ROWS, _MOST_PAIRED = 1e-3, 0.01, 4096, 12
# An ordinary chain has at most so many rows to an independent draw, and at least so many of these.
_SLOWEST_CHAIN, _FEWEST_INDEPENDENT = 20, 3


def unfair_rows_warning(study: Study, count: int, use: str, rows: int = 0) -> list[str]:
    """Warn if the first `count` given draws differ from the rest more than a random choice would.

    The test is Kolmogorov and Smirnov's, with Bonferroni's correction. It allows for the
    autocorrelation of an ordinary Markov chain.

    Args:
        use: What takes those draws, as the start of a sentence.
        rows: How many there are in all. The default is the study's number of draws.
    """
    rows = rows or study.draws
    # The number of a fit's draw is always in order, and says nothing of its values.
    given = {name: x for name, x in study.given.items() if name != FIT_DRAW.name}
    if not given or not 0 < count < rows:
        return []
    from scipy import stats

    random = np.random.default_rng(0)
    used, rest = (
        start + np.sort(random.choice(size, min(size, _MOST_ROWS), replace=False))
        for start, size in ((0, count), (count, rows - count))
    )
    size, tests = len(used) * len(rest) / (len(used) + len(rest)), {}
    for name, values in _features(given, np.concatenate([used, rest])):
        first, others = np.sort(values[: len(used)]), np.sort(values[len(used) :])
        below = [np.searchsorted(x, values, "right") / len(x) for x in (first, others)]
        time = _autocorrelation_time(np.searchsorted(first, values[: len(used)]))
        tests[name] = np.abs(below[0] - below[1]).max(), max(1, round(size / time))
    name = max(tests, key=lambda name: tests[name][0] ** 2 * tests[name][1])
    is_slight = tests[name][0] * (1 - count / rows) < _SMALLEST_SHIFT
    if is_slight or stats.kstwo.sf(*tests[name]) * len(tests) > _FALSE_ALARMS:
        return []
    how = f"they differ from the others in {name}"
    if name in study.given:
        part, whole = (
            "{:.4g} to {:.4g}".format(
                *np.quantile(study.given[name][:n], [0.05, 0.95], method="nearest")
            )
            for n in (count, rows)
        )
        how = f"their 90% range of {name} is {part}, against {whole} in all"
    return [
        f"{use} the first {count:,} of the {rows:,} given draws, which are not a fair sample: "
        f'{how}. For a fair one, write "draws_from: {{path: ..., shuffle: true}}".'
    ]


def _autocorrelation_time(ranks: np.ndarray) -> float:
    """Return the rows to an independent draw: (1 + r) / (1 - r), with r the lag-1 correlation.

    Rows that drift across their range only once are in order. They are no chain, and get 1.
    """
    if not ranks.any():
        return 1.0
    time = 4 * ranks.var() / np.mean(np.diff(ranks) ** 2) - 1
    is_chain = len(ranks) >= _FEWEST_INDEPENDENT * time
    return float(np.clip(time, 1, _SLOWEST_CHAIN)) if is_chain else 1.0


def _features(
    given: Mapping[str, np.ndarray], rows: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each column, and products of their ranks, which show how columns go together."""
    ranks: dict[str, np.ndarray] = {}
    for name, values in given.items():
        yield name, (chosen := values[rows])
        if len(ranks) < _MOST_PAIRED:
            ranks[name] = np.searchsorted(np.sort(chosen), chosen) - len(rows) / 2
    for first, second in itertools.combinations(ranks, 2):
        yield f"how {first} and {second} go together", ranks[first] * ranks[second]
