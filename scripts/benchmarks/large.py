"""SEIR by 16 ages and many places, in turns with plain JAX."""

import functools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from peers import places

from benchmarks.common import CORES, POOL, Job, check_equal, in_turns, table
from ensemble.engines.cpu.fused import FusedEngine

_CASES = [(5, True), (50, True), (500, True), (50, False)]
_DRAWS = 64 * CORES


def _ours(engine: FusedEngine, inputs: np.ndarray) -> np.ndarray:
    batches = POOL.map(lambda x: engine.run(x, keep=True), np.array_split(inputs, CORES, 1))
    return np.concatenate([batch.rows for batch in batches])[:, 1:]


def _plain(peer: Callable[[Any], Any], r0: np.ndarray, batch: int) -> np.ndarray:
    """Small batches on a thread each stay in the cache, and one large one leaves that to XLA."""
    return np.concatenate(list(POOL.map(lambda x: np.asarray(peer(x)), r0.reshape(-1, batch))))


def large() -> None:
    ways, compiling = [], []
    for count, sparse in _CASES:
        with tempfile.TemporaryDirectory() as folder:
            job = Job(places.study(count, sparse, Path(folder)), ["R0"], _DRAWS)
        start = time.perf_counter()
        engine = FusedEngine(job.program)
        compiling.append(time.perf_counter() - start)
        ways.append(functools.partial(_ours, engine, job.inputs))
        if count == 50:
            peer = places.plain_vmap(*places.matrices(count, sparse))
            ways += [functools.partial(_plain, peer, job.parameters[0], n) for n in (8, _DRAWS)]
            check_equal(ways[-3](), ways[-1]())
    seconds, rows = iter(in_turns(ways, 5)), []
    for (count, sparse), compiled in zip(_CASES, compiling, strict=True):
        ours = next(seconds)
        ratio = f"{min(next(seconds), next(seconds)) / ours:.1f}" if count == 50 else ""
        travel = "neighbours" if sparse else "all pairs"
        rows.append([str(count), travel, f"{compiled:.2f}", f"{1000 * ours / _DRAWS:.3f}", ratio])
    table("Places | Contacts between | Compiling, s | ms a draw | x plain vmap", rows)
