"""Time the particle filter in turns with Numba's, on one core, on two series of measles."""

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from peers import filters as peers

import ensemble
from benchmarks.common import CONFIGS, in_turns, table
from ensemble.inference.data.reading import read_regions
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.particles.likelihood import ParticleLikelihood, log_mean
from ensemble.inference.particles.priors import ScorePrior
from ensemble.inference.particles.state_space import StateSpaceModel
from ensemble.inference.request import read_request
from ensemble.inputs.frames import TableSource, table_argument
from ensemble.study.reading import read_study

PARTICLES, TURNS = 2048, 5


def ours(source: Path, data: TableSource | None) -> Callable[[], float]:
    study = read_study(source, fitted=data)
    request = read_request(study, data)
    regions = read_regions(study, request)
    posterior, random = Posterior(study, request, regions), np.random.default_rng(1)
    model = StateSpaceModel(posterior, regions[0])
    likelihood = ParticleLikelihood(model, 1, random, ThreadPoolExecutor(1), 1)
    values = ScorePrior(posterior).values(np.zeros((1, 0)))
    return lambda: likelihood(values, PARTICLES).log_likelihood.item()


def london_inputs(data: Path) -> tuple[np.ndarray, ...]:
    """Give the peer its first state and daily inputs, which the tests check separately."""
    study = read_study(CONFIGS / "london_measles.yaml", fitted=data).data
    model = dict(study["model"])
    model["derived"] = model["derived"] | {"contact": "beta / population"}
    names = ["susceptible", "exposed", "infectious", "contact", "births"]
    plain = {"model": model, "fit": None, "stochastic": False, "days": 5110, "outputs": names}
    found = ensemble.run({**study, **plain, "draws": 1}, precision="float64")["prior_predictive"]
    *people, contact, births = (np.ravel(found[name]) for name in names)
    return np.array(people)[:, 0].astype(np.int64), 365.25 * contact, births[1:]


def compare(name: str, days: int, repeats: int, *ways: Callable[[], float]) -> list[str]:
    found: list[list[float]] = [[] for _ in ways]
    turns = [
        lambda way=way, own=own: own.extend(way() for _ in range(repeats))
        for way, own in zip(ways, found, strict=True)
    ]
    seconds = in_turns(turns, TURNS)
    (first, error), (second, other) = (log_mean(np.array(own)) for own in found)
    if not abs(first - second) < 4 * np.hypot(error, other):
        sys.exit(f"The log likelihoods of {name} differ: {first:.2f} and {second:.2f}.")
    rates = [f"{repeats * days * PARTICLES / each / 1e6:.1f}" for each in seconds]
    return [name, *rates, f"{seconds[1] / seconds[0]:.1f}"]


def filters(folder: Path | None) -> None:
    if folder is None:
        print("The part filters needs --measles, a folder with the public data.\n")
        return
    random, london = np.random.default_rng(2), folder / "london_cases.csv"
    weekly, inputs = pd.read_csv(london)["cases"].to_numpy(float), london_inputs(london)
    weeks = pd.read_csv(folder / "consett_1948.csv")[:42]
    by_day = table_argument(pd.DataFrame({"day": 7 * weeks["week"], "cases": weeks["cases"]}), "")
    cases = weeks["cases"].to_numpy(float)
    rows = [
        compare(
            "London",
            7 * len(weekly),
            1,
            ours(CONFIGS / "london_measles.yaml", london),
            lambda: peers.london(weekly, PARTICLES, random, *inputs),
        ),
        compare(
            "Consett",
            7 * len(cases),
            10,
            ours(Path(__file__).with_name("consett.yaml"), by_day),
            lambda: peers.consett(cases, PARTICLES, random),
        ),
    ]
    table("Million particle-steps a second | ensemble | Numba | Ratio", rows)
