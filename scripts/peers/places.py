"""SEIR by age and place in plain JAX, with each contact matrix applied along its own axis."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AGES, DAYS, PEOPLE, FIRST = 16, 365, 1.6e7, 10
LATENT, INFECTIOUS = 2.5, 10.0


def matrices(places: int, sparse: bool) -> tuple[np.ndarray, np.ndarray]:
    """Made-up contacts by age, and between neighbouring places on a ring or between all."""
    random, own = np.random.default_rng(0), np.eye(places)
    by_age = random.random((AGES, AGES)) + 3 * np.eye(AGES)
    away = np.roll(own, 1, 0) + np.roll(own, -1, 0) if sparse else random.random(own.shape)
    return by_age, 0.9 * own + 0.1 * away / away.sum(1, keepdims=True)


def study(places: int, sparse: bool, folder: Path) -> dict[str, Any]:
    """The same job for ensemble. The matrix of places is saved in `folder`."""
    by_age, by_place = matrices(places, sparse)
    np.savetxt(folder / "places.csv", by_place, delimiter=",", fmt="%.12g")
    ages = {
        "labels": [f"a{i}" for i in range(AGES)],
        "values": {"population": [PEOPLE / AGES] * AGES},
    }
    first = {"initial_infectious": [FIRST] + [0] * (places - 1)}
    return {
        "model": "seir",
        "parameters": {"R0": {"uniform": [1.8, 3]}},
        "strata": {
            "age": ages,
            "place": {"labels": [f"p{i}" for i in range(places)], "values": first},
        },
        "contacts": [
            {"over": "age", "matrix": by_age.tolist()},
            {"over": "place", "matrix": str(folder / "places.csv")},
        ],
    }


def plain_vmap(by_age: np.ndarray, by_place: np.ndarray) -> Any:
    """From R0 to (draw, day, output): susceptible, infectious and recovered."""
    size = PEOPLE / (AGES * len(by_place))
    radius = float(np.prod([np.abs(np.linalg.eigvals(m)).max() for m in (by_age, by_place)]))
    by_age, by_place = (m.astype(np.float32) for m in (by_age, by_place))

    def one_draw(r0: jax.Array) -> jax.Array:
        def slope(x: jax.Array) -> jax.Array:
            new = r0 / (INFECTIOUS * radius * size) * x[0] * (by_age @ x[2] @ by_place.T)
            ill, well = x[1] / LATENT, x[2] / INFECTIOUS
            return jnp.stack([-new, new - ill, ill - well, well])

        def day(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            a = slope(x)
            b = slope(x + a / 2)
            c = slope(x + b / 2)
            x = x + (a + 2 * (b + c) + slope(x + c)) / 6
            return x, x.sum((1, 2))[np.array([0, 2, 3])]

        first = np.zeros((AGES, len(by_place)), np.float32)
        first[:, 0] = FIRST / AGES
        return jax.lax.scan(
            day, jnp.stack([size - first, 0 * first, first, 0 * first]), length=DAYS
        )[1]

    return jax.jit(jax.vmap(one_draw))
