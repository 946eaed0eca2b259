"""What the parts of the benchmark share."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from peers import triage

from ensemble.engines.choice import choose_engine
from ensemble.engines.cpu import native
from ensemble.execution.cores import usable_cores
from ensemble.results.measurement import Measurement, measures_of
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

MEASURE = Path(__file__).absolute().parent.parent / "measure.py"
CONFIGS = MEASURE.parent.parent / "configs"
TRIAGE = CONFIGS / "age_triage.yaml"
DRAWS = 8192
# The peer of a whole command. ArviZ would load Bokeh too, which is installed only for the explorer.
IMPORTS = "import sys; sys.modules['bokeh'] = None; import jax, xarray, scipy.stats, arviz"
CORES = usable_cores()
POOL = ThreadPoolExecutor(CORES)


def table(header: str, rows: Sequence[Sequence[str]]) -> None:
    lines = [header.split(" | "), ["---"] * (header.count("|") + 1), *rows]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)


def timed(run: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The best time after one run to warm up, and the answer. Other load only ever adds time."""
    answer, times = run(), []
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times), answer


def in_turns(ways: Sequence[Callable[[], Any]], turns: int) -> list[float]:
    """Each way's best time. They take turns, so that a change in the machine's speed hits all."""
    times = np.empty((turns + 1, len(ways)))
    for turn, way in np.ndindex(times.shape):
        start = time.perf_counter()
        ways[way]()
        times[turn, way] = time.perf_counter() - start
    return list(times[1:].min(0))


def check_equal(found: np.ndarray, expected: np.ndarray, tolerance: float = 2e-4) -> None:
    error = (np.abs(found - expected) / np.abs(expected).max(1, keepdims=True)).max()
    if not error < tolerance:
        sys.exit(f"The answers differ by {error:.1e} of a curve's peak.")


class Job:
    """A study's draws, for our engines and, as (parameter, draw), for the peers."""

    def __init__(self, source: Any, names: Sequence[str], draws: int = DRAWS) -> None:
        self.study = read_study(source, draws)
        self.values = Draws(self.study)(range(draws))
        self.parameters = np.array([self.values[name] for name in names])
        measurement = Measurement(self.study, [], measures_of(self.study).series)
        self.program = measurement.program(
            np.dtype(float if self.study.layout.stochastic else "f4")
        )
        self.inputs = measurement.inputs(0, self.values, np.arange(draws))

    def ours(self, engine: str = "auto") -> tuple[float, np.ndarray]:
        """Every daily output of every draw, in fresh arrays ordered by draw."""
        runner, shares = (
            choose_engine(self.program, engine, "cpu")[0],
            np.array_split(self.inputs, CORES, 1),
        )
        seconds, batches = timed(
            lambda: list(POOL.map(lambda x: runner.run(x, keep=True), shares)), 15
        )
        return seconds, np.concatenate([batch.rows for batch in batches])[:, 1:]

    def tiled_run(self, engine: str) -> tuple[Callable[[], Any], np.ndarray]:
        """As the C++ kernel does it: into an array that exists already, ordered by tile."""
        runner: Any = choose_engine(self.program, engine, "cpu")[0]
        tiles = runner.tiles_of(self.inputs)
        shape = len(tiles), self.study.days + 1, len(self.study.outputs), runner.lanes
        rows = native.aligned(shape, tiles.dtype).reshape(len(tiles), -1, runner.lanes)
        scalars = np.zeros((len(tiles), runner.scalars, runner.lanes), tiles.dtype)
        shares = [np.array_split(array, CORES) for array in (tiles, scalars, rows)]
        return lambda: list(POOL.map(runner.run_tiles, *shares)), rows.reshape(shape)

    def in_tiles(self, engine: str) -> tuple[float, np.ndarray]:
        run, rows = self.tiled_run(engine)
        return timed(run, 15)[0], by_draw(rows)[:, 1:]


def by_draw(tiles: np.ndarray) -> np.ndarray:
    return np.moveaxis(tiles, -1, 1).reshape(-1, *tiles.shape[1:-1])


def triage_job() -> Job:
    return Job(TRIAGE, list(triage.DEFAULTS)[:3])


def ceiling(job: Job, draws: int = DRAWS, repeats: int = 15) -> tuple[float, np.ndarray]:
    """The C++ kernel on the job's draws, over and over until it has done `draws`."""
    peer = triage.hand_vectorised(DRAWS)
    seconds, runs = timed(lambda: [peer(job.parameters) for _ in range(draws // DRAWS)], repeats)
    time.sleep(0.5)  # OpenMP's threads spin for a while.
    return seconds, by_draw(runs[-1])


def process(*arguments: Any, repeats: int = 3) -> tuple[float, float]:
    """Median seconds and peak gigabytes of a whole Python process, each time in a new folder."""
    words = [sys.executable, MEASURE, sys.executable, *arguments]
    found = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            printed = subprocess.check_output(list(map(str, words)), cwd=folder)
            found.append(list(map(float, printed.split())))
    seconds, gigabytes = np.median(found, axis=0)
    return seconds, gigabytes
