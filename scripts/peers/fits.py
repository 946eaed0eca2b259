"""Three fits as a modeller would write them in NumPyro, and the same as studies of ours.

Run as `python -m peers.fits NAME DATA.csv`, it fits one and prints the posterior means and the
least effective sample size. NumPyro's chains run one after another, so that it compiles once.
"""

import json
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from peers.places import AGES, matrices

WALK_DAYS, AGE_DAYS, PEOPLE = 210, 120, 1e7
CONTACTS = matrices(1, sparse=True)[0]
# These bands' cases are reported each week.
REPORTED = (1, 6, 11, 15)
_SEIR_FLOWS = [
    {"from": "susceptible", "to": "exposed", "rate": "R / 4 * mix(infectious)"},
    {"name": "cases", "from": "exposed", "to": "infectious", "rate": "1 / 3"},
    {"from": "infectious", "to": "recovered", "rate": "1 / 4"},
]


def _onsets(r: Any, first: Any, met: Callable[[Any], Any], people: float) -> Any:
    """Run the SEIR model in steps of a day, with R for each day, and return the daily cases."""

    def step(state: Any, r_now: Any) -> tuple[Any, Any]:
        s, e, i = state
        infected = jnp.minimum(r_now / 4 * met(i) / people, 1) * s
        return (s - infected, e + infected - e / 3, i + e / 3 - i / 4), e / 3

    return jax.lax.scan(step, (people - 2 * first, first, first), r)[1]


def walk_means(r: Any, first: Any, steps: Any) -> Any:
    knots = jnp.exp(jnp.append(0, jnp.cumsum(0.1 * steps)))
    path = r * jnp.interp(np.arange(WALK_DAYS) / 7, np.arange(31.0), knots)
    return 0.3 * _onsets(path, first, lambda i: i, PEOPLE)


def age_means(r: Any, first: Any, susceptibility: Any) -> Any:
    """Return the weekly reports as (week, band)."""
    matrix = susceptibility[:, None] * CONTACTS / CONTACTS.sum(1).mean()
    daily = _onsets(
        jnp.full(AGE_DAYS, r), jnp.full(AGES, first), lambda i: matrix @ i, PEOPLE / AGES
    )
    return 0.3 * daily[: AGE_DAYS // 7 * 7, np.array(REPORTED)].reshape(-1, 7, len(REPORTED)).sum(1)


def simulated(name: str) -> dict[str, np.ndarray]:
    """Return made-up data for "walk" or "ages", as columns."""
    random = np.random.default_rng(0)
    if name == "walk":
        means = np.asarray(walk_means(1.3, 1000.0, 0.6 * random.normal(size=30)))[:, None]
        days, names = np.arange(1, WALK_DAYS + 1), ["cases"]
    else:
        means = np.asarray(age_means(1.8, 100.0, random.lognormal(0, 0.2, AGES)))
        days, names = 7 * np.arange(1, len(means) + 1), [f"a{i}" for i in REPORTED]
    counts = random.negative_binomial(25, 25 / (25 + means))
    return {"date": np.datetime64("2020-01-01") + days, **dict(zip(names, counts.T, strict=True))}


def study(name: str) -> dict[str, Any]:
    """Return our study of "walk" or "ages". It needs the data as well."""
    people = PEOPLE if name == "walk" else PEOPLE / AGES
    initial = {"susceptible": f"{people} - 2 * first", "exposed": "first", "infectious": "first"}
    model: dict[str, Any] = {
        "parameters": {"R": {"default": 1.3, "min": 0}, "first": {"default": 100, "min": 0}},
        "compartments": {**initial, "recovered": 0},
        "flows": _SEIR_FLOWS,
        "outputs": ["cases"],
    }
    priors: dict[str, Any] = {
        "R": {"lognormal": {"median": 1.3, "sigma": 0.25}},
        "first": {"lognormal": {"median": 1000, "sigma": 1}, "max": people / 10},
    }
    counts = {"values": "counts", "reporting": 0.3, "noise": {"exponential": {"rate": 5}}}
    fit: dict[str, Any] = {"observe": {"cases": {"output": "cases", **counts}}}
    if name == "walk":
        fit["random_walk"] = {"R": {"every_days": 7, "sd": 0.1}}
    else:
        labels = [f"a{i}" for i in range(AGES)]
        force = f"R / 4 * susceptibility * mix(infectious) / {CONTACTS.sum(1).mean()}"
        model |= {"strata": {"age": labels}, "contacts": CONTACTS.tolist()}
        model["flows"] = [_SEIR_FLOWS[0] | {"rate": force}, *_SEIR_FLOWS[1:]]
        model["parameters"]["susceptibility"] = {"by": "age", "default": [1] * AGES, "min": 0}
        model["derived"] = {f"in_a{i}": f"total(cases * age[a{i}])" for i in REPORTED}
        priors["susceptibility"] = [{"lognormal": {"median": 1, "sigma": 0.2}}] * AGES
        fit["observe"] = {f"a{i}": {"output": f"in_a{i}", **counts} for i in REPORTED}
    return {"model": model, "start_date": "2020-01-01", "seed": 1, "parameters": priors, "fit": fit}


def _model(name: str, counts: np.ndarray) -> None:
    import numpyro
    from numpyro import distributions as dist

    if name == "school":
        beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
        means = _school_means(beta, gamma)[:, None]
    else:
        r = numpyro.sample("R", dist.LogNormal(np.log(1.3), 0.25))
        first = numpyro.sample("first", dist.LogNormal(np.log(1000), 1))
        if name == "walk":
            means = walk_means(r, first, numpyro.sample("steps", dist.Normal().expand([30])))[
                :, None
            ]
        else:
            each = numpyro.sample("susceptibility", dist.LogNormal(0, 0.2).expand([AGES]))
            means = age_means(r, first, each)
    noise = numpyro.sample("noise", dist.Exponential(5).expand([counts.shape[1]]))
    reports = dist.NegativeBinomial2(jnp.maximum(means, 0) + 1e-8, 1 / noise)
    numpyro.sample("reports", reports, obs=counts)


def _school_means(beta: Any, gamma: Any) -> Any:
    def slope(x: Any) -> Any:
        infected = beta * x[0] * x[1] / 763
        return jnp.array([-infected, infected - gamma * x[1]])

    def step(x: Any, _: None, h: float = 0.25) -> tuple[Any, Any]:
        a = slope(x)
        b = slope(x + h / 2 * a)
        c = slope(x + h / 2 * b)
        x += h / 6 * (a + 2 * b + 2 * c + slope(x + h * c))
        return x, x[1]

    return jax.lax.scan(step, jnp.array([762.0, 1.0]), length=14 * 4)[1][3::4]


def main(name: str, data: str) -> None:
    import numpyro
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS, init_to_median

    numpyro.enable_x64()
    counts = np.genfromtxt(data, delimiter=",", skip_header=1)[:, 1:]
    sampler = MCMC(
        NUTS(
            lambda: _model(name, counts), dense_mass=name != "school", init_strategy=init_to_median
        ),
        num_warmup=500,
        num_samples=2000 if name == "school" else 500,
        num_chains=4,
        chain_method=lambda chain: lambda starts: jax.lax.map(chain, starts),
        progress_bar=False,
    )
    sampler.run(jax.random.key(1))
    found = jax.device_get(sampler.get_samples(group_by_chain=True))
    moments = {k: [float(x.mean()), float(x.std())] for k, x in found.items() if x.ndim == 2}
    least = min(effective_sample_size(x).min() for x in found.values())
    print(json.dumps({"moments": moments, "ess": float(least)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
