"""One draw of the other benchmark models in plain JAX. Each gives (day, output) from day 1."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

BANDS = 16
BAND_SIZES = np.linspace(4e6, 1e6, BANDS)
# Made up: mostly with one's own age, and in proportion to each band's size.
_AGE_GAPS = np.abs(np.subtract.outer(range(BANDS), range(BANDS)))
_ACTIVITY = np.random.default_rng(0).uniform(0.5, 1.5, BANDS)
CONTACTS = (0.1 + np.exp(-_AGE_GAPS / 2)) * np.outer(_ACTIVITY, _ACTIVITY * BAND_SIZES / 1e6)


def _rk4(
    slope: Callable[[Any, Any], Any], start: Any, seen: Callable[[Any], Any], days: int
) -> Any:
    def day(x: Any, t: Any) -> Any:
        def ahead(by: float, k: Any) -> Any:
            return slope(t + by, jax.tree.map(lambda x, k: x + by * k, x, k))

        a = slope(t, x)
        b = ahead(0.5, a)
        c = ahead(0.5, b)
        x = jax.tree.map(
            lambda x, a, b, c, d: x + (a + 2 * (b + c) + d) / 6, x, a, b, c, ahead(1, c)
        )
        return x, jnp.stack(seen(x))

    return jax.lax.scan(day, jax.tree.map(jnp.float32, start), jnp.arange(days, dtype=float))[1]


def seir(given: Any, banded: bool = False) -> Any:
    r0, infectious_days, latent_days = given
    sizes: Any = BAND_SIZES if banded else np.float64(1e5)
    reach = CONTACTS / sizes / np.linalg.eigvals(CONTACTS).real.max()

    def slope(t: Any, x: Any) -> Any:
        s, e, i, _ = x
        new = r0 / infectious_days * s * (reach @ i if banded else i / sizes)
        return (
            -new,
            new - e / latent_days,
            e / latent_days - i / infectious_days,
            i / infectious_days,
        )

    first = 10 * sizes / sizes.sum()
    return _rk4(
        slope,
        (sizes - first, 0 * first, first, 0 * first),
        lambda x: [x[i].sum() for i in (0, 2, 3)],
        365,
    )


def delphi(given: Any) -> Any:
    alpha, mortality, middle, width = given
    incubate, detect, home, hospital, ventilator = np.log(2) / np.array([5, 2, 10, 15, 10])
    # Of the detected: in hospital or at home, recovering or dying; then the ventilated.
    shares = [p * q for p in (0.15, 0.85, 0.15 * 0.25) for q in (1 - mortality, mortality)]
    rates = hospital, 0.2, home, 0.2, ventilator, 0.2

    def slope(t: Any, x: Any) -> Any:
        s, e, i, _, _, stocks = x
        new = alpha * (1 + 2 / np.pi * jnp.arctan((middle - t) / width)) * s * i / 1e7
        found = 0.2 * detect * i
        changes = [
            found * share - rate * n for share, rate, n in zip(shares, rates, stocks, strict=True)
        ]
        return (
            -new,
            new - incubate * e,
            incubate * e - detect * i,
            found,
            0.2 * (stocks[1] + stocks[3]),
            changes,
        )

    def seen(x: Any) -> list[Any]:
        cases, deaths, stocks = x[3:]
        return [cases, deaths, sum(stocks[:4]), sum(stocks[:2]), 0.15 * cases, sum(stocks[4:])]

    return _rk4(
        slope, (1e7 - 3500, 1500, 1500, 100, 0, [100 * share for share in shares]), seen, 180
    )
