"""Seeded studies that combine the model language's costlier features, for the part `wide`."""

from typing import Any

import numpy as np

_STAYS: list[Any] = [
    "days",
    {"mean": "days", "order": 4},
    {"fixed": "days"},
    {"gamma": {"mean": "days", "sd": "days / 2"}},
    {"lognormal": {"mean": "days", "sd": "days / 3"}},
    {"table": {2: 0.2, 5: 0.5, 9: 0.3}},
]


def random_study(seed: int) -> tuple[str, dict[str, Any]]:
    """Return an SEIR study with wards, and a name that lists the features drawn for it."""
    random = np.random.default_rng(seed)
    ages, places = int(random.choice([1, 3, 8, 16])), int(random.choice([1, 1, 1, 5, 12]))
    has = dict(
        zip(
            ("rk4", "chance", "contacts", "R_t", "moves", "triage", "trigger"),
            random.random(7) < [0.6, 0.2, 0.7, 0.5, 0.35, 0.35, 0.4],
            strict=True,
        )
    )
    has["contacts"] &= ages * places > 1
    stays = [_STAYS[i] for i in random.integers(0, [len(_STAYS), 3, 3])]
    latent, infectious, ward = (
        _renamed(stay, name) for stay, name in zip(stays, ("latent", "ill", "stay"), strict=True)
    )
    model: dict[str, Any] = {
        "integrator": "rk4" if has["rk4"] else "euler",
        "parameters": {"population": 1e6, "R0": 2, "latent": 3, "ill": 5, "stay": 8, "beds": 900},
        "kinds": {"population": "amount", "beds": "amount"},
        "compartments": {
            "S": {"initial": "0.9999 * population"},
            "E": {"dwell": latent, "initial": "0.0001 * population"},
            "I": {"dwell": infectious},
            "H": {"dwell": ward},
            "R": 0,
            "D": 0,
        },
        "flows": [
            {"from": "S", "to": "E", "rate": "beta * mix(I)"},
            {"from": "E", "to": "I"},
            {"from": "I", "to": "H", "share": 0.02},
            {"from": "I", "to": "R"},
            {"from": "H", "to": "D", "share": {"ward": 0.1, "none": 0.4} if has["triage"] else 0.1},
            {"from": "H", "to": "R"},
        ],
        "derived": {
            "beta": "R0 / dominant(mean_days(I))",
            "R_t": "dominant(beta * mean_days(I) * S / stratum_size)",
        },
    }
    study: dict[str, Any] = {
        "model": model,
        "stochastic": bool(has["chance"]),
        "parameters": {"R0": {"uniform": [1.5, 3]}},
        "outputs": ["I", "H", "D", *["R_t"] * int(has["R_t"])],
        "strata": {},
    }
    if random.random() < 0.5:
        study["parameters"]["latent"] = {"uniform": [2, 4]}
    contacts = []
    for key, size in (("age", ages), ("place", places)):
        if size > 1:
            study["strata"][key] = [f"{key}{i}" for i in range(size)]
            matrix = random.random((size, size)) + np.eye(size) * (3 if key == "age" else 20 * size)
            matrix += matrix.T
            contacts.append({"over": key, "matrix": (matrix / matrix.sum(1).mean()).tolist()})
    if has["contacts"]:
        study["contacts"] = contacts
    if has["moves"]:
        model["strata"] = {"dose": ["none", "one"]}
        model["flows"].append({"from": "all", "move": {"dose": "one"}, "rate": 0.004})
    if has["triage"]:
        model["capacity"] = {"pools": {"ward": "beds"}, "priority": [{"who": "H", "gets": "ward"}]}
    if has["trigger"]:
        closing = {"parameter": "R0", "scale": 0.5, "when": {"output": "H", "above": 500}}
        study["scenarios"] = {"open": {}, "closing": {"interventions": [closing]}}
    kinds = [next(iter(x)).replace("mean", "chain") for x in stays if isinstance(x, dict)]
    words = [f"{ages}x{places}", *dict.fromkeys(kinds), *(name for name in has if has[name])]
    return f"random {seed}: {', '.join(words)}", study


def _renamed(stay: Any, name: str) -> Any:
    if isinstance(stay, dict):
        return {key: _renamed(value, name) for key, value in stay.items()}
    return stay.replace("days", name) if isinstance(stay, str) else stay
