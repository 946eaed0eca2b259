#!/usr/bin/env python3
"""Time ensemble beside other ways of doing the same jobs, in one run, with answers checked equal.

Needs the "benchmark" extra, g++ and Linux or macOS. Prints a Markdown table for each part.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import click
import jax
import numpy as np
from peers import others, triage

import ensemble
from ensemble.engines.choice import choose_engine
from ensemble.engines.cpu import native
from ensemble.execution.cores import usable_cores
from ensemble.execution.self_check import Checked
from ensemble.execution.simulator import Compute
from ensemble.results.measurement import Measurement, Variable, measures_of
from ensemble.sensitivity_analysis.experiment import Tangents
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

MEASURE = Path(__file__).absolute().with_name("measure.py")
CONFIGS = MEASURE.parent.parent / "configs"
TRIAGE = CONFIGS / "age_triage.yaml"
DRAWS = 8192
CORES = usable_cores()
POOL = ThreadPoolExecutor(CORES)
PARTS: dict[str, Callable[[], None]] = {}


def part(function: Callable[[], None]) -> Callable[[], None]:
    PARTS[function.__name__] = function
    return function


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

    def in_tiles(self, engine: str) -> tuple[float, np.ndarray]:
        """As the C++ kernel does it: into an array that exists already, ordered by tile."""
        runner: Any = choose_engine(self.program, engine, "cpu")[0]
        tiles = runner.tiles_of(self.inputs)
        shape = len(tiles), self.study.days + 1, len(self.study.outputs), runner.lanes
        rows = native.aligned(shape, tiles.dtype).reshape(len(tiles), -1, runner.lanes)
        scalars = np.zeros((len(tiles), 2, runner.lanes), tiles.dtype)
        shares = [np.array_split(array, CORES) for array in (tiles, scalars, rows)]
        seconds, _ = timed(lambda: list(POOL.map(runner.run_tiles, *shares)), 15)
        return seconds, by_draw(rows.reshape(shape))[:, 1:]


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


@part
def engines() -> None:
    job = triage_job()
    found = {"ensemble, fused": job.in_tiles("fused"), "ensemble, xla": job.in_tiles("xla")}
    found["hand-vectorised C++"] = ceiling(job)
    for name, peer in (
        ("Numba", triage.numba()),
        ("diffrax", triage.diffrax()),
        ("plain vmap", triage.plain_vmap()),
    ):
        found[name] = timed(lambda peer=peer: peer(job.parameters))  # type: ignore[misc]
    vmap, cpp = (found[name][0] for name in ("plain vmap", "hand-vectorised C++"))
    for _, answer in found.values():
        check_equal(answer, found["Numba"][1])
    rows = [
        [name, f"{DRAWS / s:,.0f}", f"{vmap / s:.1f}", f"{cpp / s:.2f}"]
        for name, (s, _) in found.items()
    ]
    table("Way | Draws a second | x plain vmap | x C++", rows)


@part
def models() -> None:
    rows = []

    def add(name: str, draws: int, ours: float, plain: float) -> None:
        rows.append([name, f"{draws / ours:,.0f}", f"{draws / plain:,.0f}", f"{plain / ours:.1f}"])

    names = ["R0", "infectious_days", "latent_days"]
    seir = {
        "model": "seir",
        "parameters": dict(read_study(CONFIGS / "seir.yaml").data["parameters"]),
    }
    banded = {
        **seir,
        "strata": {
            "age": {
                "labels": list(range(others.BANDS)),
                "values": {"population": others.BAND_SIZES},
            }
        },
        "contacts": {"matrix": others.CONTACTS},
    }
    response = ["infection_rate", "mortality", "response_day", "response_width_days"]
    peers: dict[str, tuple[Job, Any]] = {
        "`age_triage`": (triage_job(), triage.one_draw),
        "`seir`, RK4": (Job(seir, names), others.seir),
        "`delphi`, RK4": (Job(CONFIGS / "delphi.yaml", response), others.delphi),
        "`seir`, 16 bands with contacts": (Job(banded, names), lambda x: others.seir(x, True)),
    }
    for name, (job, one_draw) in peers.items():
        ours, answer = job.ours()
        batched = jax.jit(jax.vmap(one_draw, 1))
        plain, expected = timed(lambda: np.asarray(batched(job.parameters)))  # noqa: B023
        check_equal(answer, expected)
        add(name, DRAWS, ours, plain)

    job = Job(TRIAGE, list(triage.DEFAULTS)[:3], 1024)
    tangents = Tangents(
        Checked(job.study, Compute(device="cpu")), [Variable("dead_final", "dead", "final")], []
    )
    shares = [{k: v[i::CORES] for k, v in job.values.items()} for i in range(CORES)]
    three = list(triage.DEFAULTS)[:3]
    ours, slopes = timed(
        lambda: list(POOL.map(lambda v: tangents.slopes(0, v, len(v["R0"]), three), shares))
    )
    batched = jax.jit(jax.vmap(jax.grad(lambda x: triage.one_draw(x)[-1, 2]), 1, 1))
    plain, expected = timed(lambda: np.asarray(batched(job.parameters)), 3)
    check_equal(slopes[0].slopes[:, 0], expected[:, ::CORES], 5e-3)
    add("`age_triage`, gradient in 3 parameters", 1024, ours, plain)

    job = Job({**seir, "stochastic": True, "step": 1}, names, 1024)
    ours, answer = job.ours()
    with jax.enable_x64():
        batched, keys = (
            jax.jit(jax.vmap(others.random_seir, (1, 0))),
            jax.random.split(jax.random.key(0), 1024),
        )
        plain, expected = timed(lambda: np.asarray(batched(job.parameters, keys)))
    check_equal(answer.mean(0).T, expected.mean(0).T, 0.04)
    add("`seir`, stochastic", 1024, ours, plain)
    table("Model | `auto`, draws a second | Plain vmap | Ratio", rows)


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


@part
def scenarios() -> None:
    study = read_study(CONFIGS / "interventions.yaml")
    single = {key: value for key, value in study.data.items() if key != "scenarios"}
    alone, together = Job(single, []), Job(study.data, [])
    alone.inputs = Measurement(alone.study, [], []).inputs(0, together.values, np.arange(DRAWS))
    turns = [job.in_tiles("fused") for job in (alone, together) * 3]
    (bare, expected), (shared, found) = (min(turns[i::2], key=lambda t: t[0]) for i in (0, 1))
    check_equal(found, expected)
    rows = [
        ("compiled without interventions", bare),
        ("in the kernel that all six scenarios share", shared),
    ]
    table(
        "No control | Draws a second | Ratio",
        [[n, f"{DRAWS / s:,.0f}", f"{bare / s:.2f}"] for n, s in rows],
    )


@part
def series() -> None:
    days, draws = 20 * 365, 1024
    seasons = 2 + 0.5 * np.cos(2 * np.pi * np.arange(days) / 365)
    daily = {"series": dict(enumerate(seasons))}
    uncertain = {"infectious_days": {"uniform": [4, 8]}}
    found = {}
    Job({"model": "seir", "parameters": uncertain}, [], draws).in_tiles("fused")  # Warms JAX up.
    for name, value in (
        ("a constant", 2),
        ("a daily series", daily),
        ("a daily series, in straight lines", {**daily, "between": "linear"}),
    ):
        study = {"model": "seir", "days": days, "parameters": {"R0": value, **uncertain}}
        job = Job({**study, "outputs": ["infectious"]}, [], draws)

        def build(job: Job = job) -> None:
            native.compile_function.cache_clear()
            jax.clear_caches()
            choose_engine(job.program, "fused", "cpu")

        found[name] = timed(build, 3)[0], job.in_tiles("fused")[0]
    built, ran = found["a constant"]
    table(
        "R0 for 20 years | Seconds to compile | Ratio | Draws a second | Ratio",
        [
            [name, f"{b:.2f}", f"{b / built:.2f}", f"{draws / s:,.0f}", f"{ran / s:.2f}"]
            for name, (b, s) in found.items()
        ],
    )


@part
def sensitivity() -> None:
    from SALib.analyze import sobol as analyse
    from SALib.sample import sobol as design

    bounds = {name: [0.8 * value, 1.2 * value or 0.2] for name, value in triage.DEFAULTS.items()}
    problem = {"num_vars": len(bounds), "names": list(bounds), "bounds": list(bounds.values())}
    study = {
        "model": "age_triage",
        "draws": 16_384,
        "parameters": {k: {"uniform": v} for k, v in bounds.items()},
    }

    def ours() -> np.ndarray:
        result = ensemble.sensitivity(study, targets="dead_final", progress=False)
        return (
            result["indices"]
            .dataset["ST"]
            .sel(parameter=list(bounds), statistic="estimate")
            .values.ravel()
        )

    def with_salib(peer: triage.Peer) -> np.ndarray:
        samples = design.sample(problem, 16_384, calc_second_order=False, seed=0).T
        deaths = [
            peer(some)[:, -1, 2].astype(float)
            for some in np.split(samples, samples.shape[1] // DRAWS, 1)
        ]
        return analyse.analyze(problem, np.concatenate(deaths), calc_second_order=False, seed=0)[
            "ST"
        ]

    found = {"ensemble": timed(ours)}
    for name, peer in (
        ("SALib with Numba", triage.numba()),
        ("SALib with plain vmap", triage.plain_vmap()),
    ):
        found[name] = timed(lambda peer=peer: with_salib(peer), 1)  # type: ignore[misc]
        check_equal(found["ensemble"][1][None], found[name][1][None], 0.02)
    table(
        "Sobol indices | Seconds | x ensemble's time",
        [[n, f"{s:.2f}", f"{s / found['ensemble'][0]:.1f}"] for n, (s, _) in found.items()],
    )
    daily = {**study, "sensitivity": {"daily": ["nonsevere", "severe", "dead"]}}
    seconds, gigabytes = process(
        "-c", f"import ensemble; ensemble.sensitivity({daily!r})", repeats=1
    )
    print(
        f"With day-by-day indices of three outputs, as a whole process: {seconds:.0f} s, "
        f"{gigabytes:.2f} GB.\n"
    )


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    warnings.simplefilter("ignore", ensemble.EnsembleWarning)
    print(f"{CORES} cores, {8 * native.register_bytes()}-bit vectors, JAX {jax.__version__}\n")
    for name in parts or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
