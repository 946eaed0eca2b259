"""Measure how often fits warn of misfit, and how often their 95% intervals hold the truth.

    python scripts/validate_fits.py [--method nuts] [--sound 40] [--wrong 10] [--seed 0]

Data are simulated by NumPy and SciPy alone, with truths drawn from the priors. The data sets of one
kind are the regions of one fit, so that it compiles once, but each is judged as a fit of its own.
"""

import argparse
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.integrate import solve_ivp

import ensemble
from ensemble.inference.checks.measuring import with_faults

ERRORS, TURN, PRIOR = "wrong errors", "a missed turn", "a prior that excludes the truth"
START = np.datetime64("2024-01-06")
Random = np.random.Generator
#: The true unknowns, and the data by column, with the column "day".
Simulated = tuple[dict[str, float], dict[str, np.ndarray]]

GROWTH = {
    "integrator": "rk4",
    "parameters": {"base": {"default": 100, "min": 0}, "r": 0},
    "compartments": {"total": 0},
    "flows": [{"name": "new", "to": "total", "people_per_day": "base * exp(r * t)"}],
}
SIR = {
    "integrator": "rk4",
    "step": 0.5,
    "parameters": {n: {"default": x, "min": 0} for n, x in (("beta", 0.5), ("gamma", 0.25))}
    | {"first": {"default": 20, "min": 0}},
    "compartments": {"S": 100_000, "I": "first", "R": 0},
    "flows": [
        {"name": "infections", "from": "S", "to": "I", "rate": "beta * I / 100000"},
        {"name": "recoveries", "from": "I", "to": "R", "rate": "gamma"},
    ],
}


def lognormal(median: float, sigma: float) -> dict[str, Any]:
    return {"lognormal": {"median": median, "sigma": sigma}}


def negative_binomial(random: Random, mean: np.ndarray, noise: float) -> np.ndarray:
    return random.negative_binomial(1 / noise, 1 / (1 + noise * mean))


def sir(beta: float, gamma: float, first: float, days: np.ndarray, turns: bool) -> np.ndarray:
    """Return S, I and R. With `turns`, a lockdown holds from day 14 to day 35."""

    def slope(t: float, y: np.ndarray) -> list[float]:
        infections = beta * (0.3 if turns and 14 < t < 35 else 1) * y[0] * y[1] / 1e5
        return [-infections, infections - gamma * y[1], gamma * y[1]]

    return solve_ivp(slope, (0, days[-1]), [1e5, first, 0], t_eval=days, rtol=1e-8).y


def growth(random: Random, days: int, fault: str) -> tuple[dict[str, float], np.ndarray]:
    """Draw `base` and `r`, and return them with the expected count of each day."""
    base, r = random.lognormal(np.log(100), 0.5), random.normal(0, 0.03)
    if fault == PRIOR:
        r = random.uniform(0.13, 0.16)
    mean = base * np.diff(np.exp(r * np.arange(days + 1))) / r
    if fault == TURN:
        mean *= np.exp(-0.1 * np.maximum(np.arange(days) - days / 2, 0))
    return {"base": base, "r": r}, mean


def daily_counts(random: Random, fault: str) -> Simulated:
    truth, mean = growth(random, 30, fault)
    counts = negative_binomial(random, mean, 0.1) if fault == ERRORS else random.poisson(mean)
    return truth, {"day": np.arange(1, 31), "y": counts}


def running_total(random: Random, fault: str) -> Simulated:
    truth, mean = growth(random, 35, fault)
    truth["y.reporting"] = random.beta(6, 4)
    sd = 15 if fault == ERRORS else 5
    counts = random.normal(truth["y.reporting"] * mean, sd)
    return truth, {"day": np.arange(36), "y": np.cumsum([0, *counts])}


def weekly_counts(random: Random, fault: str) -> Simulated:
    beta = random.uniform(0.7, 0.8) if fault == PRIOR else random.uniform(0.35, 0.6)
    first, noise = random.lognormal(np.log(20), 0.7), random.exponential(0.05)
    days = 7 * np.arange(17)
    mean = 0.1 * np.diff(-sir(beta, 0.25, first, days, fault == TURN)[0])
    truth = {"beta": beta, "first": first, "y.noise": noise}
    return truth, {"day": days[1:], "y": negative_binomial(random, np.maximum(mean, 0), noise)}


def two_series(random: Random, fault: str) -> Simulated:
    beta, gamma = random.lognormal(np.log(0.5), 0.12), random.lognormal(np.log(0.25), 0.12)
    noise, days = random.lognormal(np.log(0.15), 0.4), 2 * np.arange(31)
    _, ill, recovered = sir(beta, gamma, 20, days, fault == TURN)
    mean = 0.02 * np.diff(recovered)
    deaths = negative_binomial(random, mean, 0.3) if fault == ERRORS else random.poisson(mean)
    levels = random.lognormal(np.log(ill[1:]), noise)
    return {"beta": beta, "gamma": gamma, "y.noise": noise}, {
        "day": days[1:],
        "y": levels,
        "deaths": deaths,
    }


def random_walk(random: Random, fault: str) -> Simulated:
    base, sd = random.lognormal(np.log(100), 0.5), random.lognormal(np.log(0.15), 0.4)
    if fault == PRIOR:
        base = random.uniform(1000, 2000)
    knots = base * np.exp(np.cumsum([0, *random.normal(0, sd, 6)]))
    rate = np.interp(np.arange(43), 7 * np.arange(7), knots)
    mean = (rate[1:] + rate[:-1]) / 2
    counts = negative_binomial(random, mean, 0.1) if fault == ERRORS else random.poisson(mean)
    return {"base": base, "base.walk_sd": sd}, {"day": np.arange(1, 43), "y": counts}


class Kind(NamedTuple):
    """A study, the function that simulates its data, and the faults that it is tried with."""

    simulate: Callable[[Random, str], Simulated]
    faults: Sequence[str]
    model: dict[str, Any]
    priors: dict[str, Any]
    fit: dict[str, Any]


_GROWING = {"base": lognormal(100, 0.5), "r": {"normal": [0, 0.03]}}
_COUNTS = {"output": "new", "values": "counts", "errors": "poisson"}
_TOTAL = {"output": "total", "values": "cumulative", "errors": "normal", "noise": 5}
_WEEKLY = {"output": "infections", "values": "counts", "reporting": 0.1}
_LEVELS = {"output": "I", "errors": "lognormal", "noise": lognormal(0.15, 0.4)}
KINDS = {
    "daily counts": Kind(
        daily_counts, [ERRORS, TURN, PRIOR], GROWTH, _GROWING, {"observe": {"y": _COUNTS}}
    ),
    "running total": Kind(
        running_total,
        [TURN, ERRORS],
        GROWTH,
        _GROWING,
        {"observe": {"y": _TOTAL | {"reporting": {"beta": [6, 4]}}}},
    ),
    "weekly counts": Kind(
        weekly_counts,
        [PRIOR, TURN],
        SIR,
        {"beta": {"uniform": [0.35, 0.6]}, "first": lognormal(20, 0.7)},
        {"observe": {"y": _WEEKLY | {"noise": {"exponential": {"mean": 0.05}}}}},
    ),
    "two series": Kind(
        two_series,
        [TURN, ERRORS],
        SIR,
        {"beta": lognormal(0.5, 0.12), "gamma": lognormal(0.25, 0.12)},
        {
            "observe": {
                "y": _LEVELS,
                "deaths": _COUNTS | {"output": "recoveries", "reporting": 0.02},
            }
        },
    ),
    "random walk": Kind(
        random_walk,
        [ERRORS, PRIOR],
        GROWTH,
        {"base": lognormal(100, 0.5)},
        {"observe": {"y": _COUNTS}, "random_walk": {"base": {"sd": lognormal(0.15, 0.4)}}},
    ),
}


def fit_simulated(
    name: str, method: str, faults: Sequence[str], seed: int = 0, **options: Any
) -> tuple[xr.DataTree, list[dict[str, float]]]:
    """Fit a region for each of `faults`, where "" is a sound one. Return the result and truths."""
    kind, truths, tables = KINDS[name], [], []
    for i, fault in enumerate(faults):
        random = np.random.default_rng([seed, list(KINDS).index(name), i])
        truth, columns = kind.simulate(random, fault)
        truths.append(truth)
        tables.append(
            pd.DataFrame({"date": START + columns.pop("day"), "set": f"s{i:03}"} | columns)
        )
    sampling = {"region": "set", "method": method, "starts": 3, "chains": 2, "warmup": 200}
    study = {"model": kind.model, "parameters": kind.priors, "start_date": str(START), "draws": 800}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ensemble.EnsembleWarning)
        pd.concat(tables).to_csv(data := Path(folder, "data.csv"), index=False)
        study["fit"] = kind.fit | sampling | options
        return ensemble.fit(study, data=data, progress=False), truths


def trials(name: str, method: str, sound: int, wrong: int, seed: int = 0) -> pd.DataFrame:
    """Return a row for each data set: its fault, those found, and its intervals that hold."""
    kind = KINDS[name]
    faults = [""] * sound + [kind.faults[i % len(kind.faults)] for i in range(wrong)]
    result, truths = fit_simulated(name, method, faults, seed)
    rows = []
    for i, (fault, truth) in enumerate(zip(faults, truths, strict=True)):
        alone = {"region": [f"s{i:03}"]}
        found = {
            fault
            for group in ("data_checks", "prior_checks")
            for fault in with_faults(result[group].to_dataset().sel(alone))["fault"].values.flat
        }
        ends = result["summary"].dataset.sel(alone).sel(statistic=["eti95_lb", "eti95_ub"])
        held = sum(ends[n].values.min() <= x <= ends[n].values.max() for n, x in truth.items())
        # Slight runs get no warning. Too little scatter may, and is always counted.
        warned = " ".join(sorted(found - {"", "slight_runs"}))
        rows.append((name, fault, warned, held, len(truth)))
    return pd.DataFrame(rows, columns=["kind", "fault", "found", "held", "intervals"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", choices=["nuts", "laplace"], help="by default both")
    parser.add_argument("--sound", type=int, default=40, help="sound data sets of each kind")
    parser.add_argument("--wrong", type=int, default=10, help="misspecified ones of each kind")
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    for method in [asked.method] if asked.method else ["laplace", "nuts"]:
        table = pd.concat(trials(n, method, asked.sound, asked.wrong, asked.seed) for n in KINDS)
        table = table.assign(fits=1, warned=table["found"] != "")
        sound, wrong = table[table["fault"] == ""], table[table["fault"] != ""]
        print(f"\n{method}: {sound['warned'].sum()} of {len(sound)} sound fits warn,", end=" ")
        print(f"and {wrong['warned'].sum()} of {len(wrong)} misspecified ones.")
        held, intervals = sound["held"].sum(), sound["intervals"].sum()
        print(f"Of {intervals} 95% intervals, {held / intervals:.1%} hold the truth.")
        print(sound.groupby("kind")[["fits", "warned", "intervals", "held"]].sum())
        print(wrong.groupby("fault")[["fits", "warned"]].sum())
        print(table.groupby(["fault", "kind", "found"]).size().to_string(), flush=True)


if __name__ == "__main__":
    main()
