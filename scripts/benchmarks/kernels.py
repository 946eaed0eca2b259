"""Deterministic kernels and sensitivity analyses, warm."""

from typing import Any

import jax
import numpy as np
from peers import others, triage

import ensemble
from benchmarks.common import (
    CONFIGS,
    CORES,
    DRAWS,
    POOL,
    TRIAGE,
    Job,
    ceiling,
    check_equal,
    in_turns,
    process,
    table,
    timed,
    triage_job,
)
from ensemble.engines.choice import choose_engine
from ensemble.engines.cpu import native
from ensemble.execution.simulator import ComputeSettings
from ensemble.results.measurement import Measurement
from ensemble.self_check.check import CheckedStudy
from ensemble.sensitivity_analysis.request import read_request
from ensemble.sensitivity_analysis.target_function import TargetDerivatives
from ensemble.sensitivity_analysis.targets import target_groups
from ensemble.study.reading import read_study


def engines() -> None:
    job = triage_job()
    found = {"ensemble, fused": job.in_tiles("fused"), "ensemble, xla": job.in_tiles("xla")}
    found["hand-vectorised C++"] = ceiling(job)
    for _ in range(4):  # These two are close, so they take turns.
        again = {"ensemble, fused": job.in_tiles("fused"), "hand-vectorised C++": ceiling(job)}
        found |= {name: new for name, new in again.items() if new[0] < found[name][0]}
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
    targets = read_request(job.study, ["dgsm"], ["dead_final"]).targets
    (group,) = target_groups(job.study, targets)
    tangents = TargetDerivatives(
        CheckedStudy(job.study, ComputeSettings(device="cpu")), targets, []
    )
    shares = [{k: v[i::CORES] for k, v in job.values.items()} for i in range(CORES)]
    three = list(triage.DEFAULTS)[:3]
    ours, slopes = timed(
        lambda: list(POOL.map(lambda v: tangents.slopes(group, v, len(v["R0"]), three), shares))
    )
    batched = jax.jit(jax.vmap(jax.grad(lambda x: triage.one_draw(x)[-1, 2]), 1, 1))
    plain, expected = timed(lambda: np.asarray(batched(job.parameters)), 3)
    check_equal(slopes[0].slopes[:, 0], expected[:, ::CORES], 5e-3)
    add("`age_triage`, gradient in 3 parameters", 1024, ours, plain)

    table("Model | `auto`, draws a second | Plain vmap | Ratio", rows)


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


def series() -> None:
    days, draws = 20 * 365, 4096
    seasons = 2 + 0.5 * np.cos(2 * np.pi * np.arange(days) / 365)
    daily = {"series": dict(enumerate(seasons))}
    uncertain = {"infectious_days": {"uniform": [4, 8]}}
    builds, runs = {}, []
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

        builds[name] = build
        runs.append(job.tiled_run("fused")[0])
    times = zip(in_turns(list(builds.values()), 5), in_turns(runs, 30), strict=True)
    found = dict(zip(builds, times, strict=True))
    built, ran = found["a constant"]
    table(
        "R0 for 20 years | Seconds to compile | Ratio | Draws a second | Ratio",
        [
            [name, f"{b:.2f}", f"{b / built:.2f}", f"{draws / s:,.0f}", f"{ran / s:.2f}"]
            for name, (b, s) in found.items()
        ],
    )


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
