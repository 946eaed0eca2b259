"""Time stochastic runs in turns with NumPy and Numba, and check that they agree in distribution.

Needs the "benchmark" extra. Prints a Markdown table.
"""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from peers import chance as peers
from scipy import stats

from benchmarks.common import CORES, POOL, table
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.results.measurement import Measurement, measures_of
from ensemble.study.reading import read_study

# From each draw's R0 and a generator to (draw, day, output).
Way = Callable[[np.ndarray, np.random.Generator], np.ndarray]
R0, TURNS = (1.8, 3.0), 5


def ours(source: Mapping[str, Any]) -> Way:
    study = read_study({**source, "stochastic": True, "parameters": {"R0": {"uniform": list(R0)}}})
    measurement = Measurement(study, [], measures_of(study).series)
    engine = FusedEngine(measurement.program(np.dtype(float)))

    def run(r0: np.ndarray, random: np.random.Generator) -> np.ndarray:
        draws = random.integers(2**31) + np.arange(len(r0))
        rows = engine.run(measurement.inputs(0, {"R0": r0}, draws), keep=True).rows
        assert rows is not None
        return rows[:, 1:]

    return run


def on_all_cores(way: Way, r0: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    return list(POOL.map(way, np.array_split(r0, CORES), random.spawn(CORES)))


def check_alike(found: np.ndarray, expected: np.ndarray, name: str) -> None:
    """Each output's peak, and its value on ten days."""
    found, expected = (
        np.hstack([rows[:, :: -len(rows[0]) // 10], rows.max(1, keepdims=True)])
        for rows in (found, expected)
    )
    least = stats.ks_2samp(found, expected, method="asymp").pvalue.min()
    if not least > 1e-6:
        sys.exit(f"The distributions of ensemble and {name} differ (p = {least:.1e}).")


def compare(
    source: Mapping[str, Any], draws: int, others: Mapping[str, Way]
) -> Iterator[list[str]]:
    ways, random = {"ensemble, fused": ours(source), **others}, np.random.default_rng(1)
    # At one R0, since its range would hide a difference in chance. This also warms them up.
    fixed = np.full(draws, np.mean(R0))
    found = np.concatenate(on_all_cores(ways["ensemble, fused"], fixed, random))
    for name, way in others.items():
        check_alike(found, np.concatenate(on_all_cores(way, fixed, random)), name)
    # Unsorted, as in a sweep: sorted draws would flatter lanes that wait for each other.
    best, r0 = dict.fromkeys(ways, np.inf), random.uniform(*R0, draws)
    for _ in range(TURNS):
        for name, way in ways.items():
            start = time.perf_counter()
            on_all_cores(way, r0, random)
            best[name] = min(best[name], time.perf_counter() - start)
    fastest = min(best[name] for name in others)
    for name, seconds in best.items():
        yield [f"`{source['model']}`", name, f"{draws / seconds:,.0f}", f"{fastest / seconds:.2f}"]


def chance() -> None:
    seir: dict[str, Way] = {"NumPy": peers.seir_in_numpy, "Numba": peers.seir_in_numba}
    rows = [
        *compare({"model": "seir", "step": 1}, 16_384, seir),
        *compare({"model": "age_triage"}, 1024, {"Numba": peers.triage_in_numba}),
    ]
    table("Stochastic model | Way | Draws a second | x the faster peer", rows)
