"""Simulation-based calibration (Talts et al., 2018) of fits with chance.

    python scripts/calibrate_chance.py [--fits 200] [--seed 0]

Truths are drawn from the priors, and NumPy alone simulates an outbreak and its reports from each.
If the fits are right, a truth's rank among its posterior draws is uniform. So are the ranks of the
true number infectious at the last report, and of the report that follows it.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import ensemble
from ensemble.inference.checks.measuring import with_faults

PEOPLE, FIRST, SPAN, REPORTS = 300, 3, 2, 10
START = np.datetime64("2024-01-01")
PRIORS = {
    "beta": stats.lognorm(0.3, scale=0.6),
    "gamma": stats.uniform(0.1, 0.3),
    "cases.reporting": stats.beta(6, 4),
}
STUDY = {
    "model": {
        "parameters": {"beta": {"default": 1, "min": 0}, "gamma": {"default": 1, "min": 0}},
        "compartments": {"S": PEOPLE - FIRST, "I": FIRST, "R": 0},
        "flows": [
            {"name": "infections", "from": "S", "to": "I", "rate": "beta * I / N", "noise": 0.3},
            {"from": "I", "to": "R", "rate": "gamma"},
        ],
        "outputs": ["I"],
    },
    "stochastic": True,
    "transition_probability": "exponential",
    "start_date": str(START),
    "draws": 400,
    "parameters": {name: PRIORS[name] for name in ("beta", "gamma")},
    "fit": {
        "region": "set",
        "forecast": {"days": 1},
        "observe": {
            "cases": {
                "output": "infections",
                "values": "counts",
                "covers": SPAN,
                "errors": "poisson",
                "reporting": PRIORS["cases.reporting"],
            }
        },
    },
}


def simulate(random: np.random.Generator) -> tuple[dict[str, float], np.ndarray]:
    """Return the truths, and the reports."""
    truth = {name: prior.rvs(random_state=random) for name, prior in PRIORS.items()}
    s, i, new = PEOPLE - FIRST, FIRST, []
    for _ in range(SPAN * REPORTS + 1):
        truth["infectious"] = i
        force = truth["beta"] * i / PEOPLE * random.gamma(1 / 0.3**2, 0.3**2)
        new.append(random.binomial(s, -np.expm1(-force)))
        s, i = s - new[-1], i + new[-1] - random.binomial(i, -np.expm1(-truth["gamma"]))
    counts = np.append(np.reshape(new[:-1], (REPORTS, SPAN)).sum(1), new[-1])
    *reports, truth["next report"] = random.poisson(truth["cases.reporting"] * counts)
    return truth, np.array(reports)


def calibrate(fits: int, seed: int = 0) -> tuple[pd.DataFrame, int]:
    """Return each truth's rank as a share, by fit, and the number of fits warned of a misfit."""
    random, days = np.random.default_rng(seed), START + SPAN * np.arange(1, REPORTS + 1)
    truths, reports = zip(*(simulate(random) for _ in range(fits)), strict=True)
    names = [f"s{i:04}" for i in range(fits)]
    data = pd.concat(
        pd.DataFrame({"date": days, "set": name, "cases": own})
        for name, own in zip(names, reports, strict=True)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ensemble.EnsembleWarning)
        result = ensemble.fit(STUDY, data=data.reset_index(drop=True), seed=seed, progress=False)
    drawn = {name: result["posterior"][name] for name in PRIORS}
    drawn["infectious"] = result["courses"]["last_state"].sel(compartment="I")
    drawn["next report"] = result["predictions"]["cases"].isel(date=0)
    ranks = {}
    for name, truth in pd.DataFrame(truths).items():
        draws = np.asarray(drawn[str(name)].sel(region=names)).reshape(-1, fits)
        below, ties = (draws < truth.to_numpy()).sum(0), (draws == truth.to_numpy()).sum(0)
        ranks[name] = (below + random.random(fits) * (ties + 1)) / (len(draws) + 1)
    faults = [
        {
            fault
            for group in ("data_checks", "prior_checks")
            for fault in with_faults(result[group].to_dataset().sel(region=[x]))[
                "fault"
            ].values.flat
        }
        for x in names
    ]
    return pd.DataFrame(ranks), sum(bool(own - {"", "slight_runs"}) for own in faults)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    ranks, warned = calibrate(**vars(parser.parse_args()))
    for name, own in ranks.items():
        held, p = own.between(0.025, 0.975).mean(), stats.kstest(own, "uniform").pvalue
        print(f"{name}: 95% intervals hold {held:.1%}, and the ranks are uniform with p = {p:.2f}")
    print(f"{warned} of {len(ranks)} fits were warned of a misfit.")


if __name__ == "__main__":
    main()
