"""Densities, tail probabilities and their inverses, without the slow import of `scipy.stats`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Function = Callable[[np.ndarray], np.ndarray]


class Family(NamedTuple):
    """A location-scale distribution, as functions of z = (x - shift) / scale within `ends`."""

    pdf: Function
    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    ends: tuple[float, float]
    shift: float = 0.0
    scale: float = 1.0

    def density(self, x: np.ndarray) -> np.ndarray:
        """Return the density at points within the ends, or on them."""
        with np.errstate(all="ignore"):
            z = np.clip((x - self.shift) / self.scale, *self.ends)
            return np.where(np.isinf(z), 0.0, self.pdf(z)) / self.scale

    def tail(self, x: ArrayLike, right: bool) -> np.ndarray:
        """Return P(X > x) if `right`, and else P(X <= x)."""
        with np.errstate(all="ignore"):
            z = np.clip((np.asarray(x, float) - self.shift) / self.scale, *self.ends)
            inside = (self.sf if right else self.cdf)(z)
        return np.select([z == end for end in self.ends], [float(right), 1.0 - right], inside)

    def inverse(self, p: np.ndarray, right: bool) -> np.ndarray:
        with np.errstate(all="ignore"):
            inside = (self.isf if right else self.ppf)(p)
            z = np.select([p == float(right), p == 1.0 - right], self.ends, inside)
            return z * self.scale + self.shift


def family(kind: str, arguments: tuple[float, ...]) -> Family:
    """Return the untruncated distribution with a `Distribution`'s kind and arguments."""
    first, last, positive = arguments[0], arguments[-1], (0.0, math.inf)
    if kind == "triangular":
        return _triangular(*arguments)
    from scipy import special

    match kind:
        case "normal":
            return Family(
                _normal_density,
                special.ndtr,
                lambda z: special.ndtr(-z),
                special.ndtri,
                lambda p: -special.ndtri(p),
                (-math.inf, math.inf),
                shift=first,
                scale=last,
            )
        case "lognormal":
            return Family(
                lambda z: np.where(z > 0, _normal_density(np.log(z) / last) / (last * z), 0.0),
                lambda z: special.ndtr(np.log(z) / last),
                lambda z: special.ndtr(-np.log(z) / last),
                lambda p: np.exp(last * special.ndtri(p)),
                lambda p: np.exp(last * -special.ndtri(p)),
                positive,
                scale=first,
            )
        case "gamma":
            return Family(
                lambda z: np.exp(special.xlogy(first - 1, z) - z - special.gammaln(first)),
                lambda z: special.gammainc(first, z),
                lambda z: special.gammaincc(first, z),
                lambda p: special.gammaincinv(first, p),
                lambda p: special.gammainccinv(first, p),
                positive,
                scale=last,
            )
        case "weibull":
            return Family(
                lambda z: first * z ** (first - 1) * np.exp(-(z**first)),
                lambda z: -special.expm1(-(z**first)),
                lambda z: np.exp(-(z**first)),
                lambda p: (-special.log1p(-p)) ** (1 / first),
                lambda p: (-np.log(p)) ** (1 / first),
                positive,
                scale=last,
            )
        case "beta":
            return Family(
                lambda z: np.exp(
                    special.xlogy(first - 1, z)
                    + special.xlog1py(last - 1, -z)
                    - special.betaln(first, last)
                ),
                lambda z: special.betainc(first, last, z),
                lambda z: special.betaincc(first, last, z),
                lambda p: special.betaincinv(first, last, p),
                lambda p: special.betainccinv(first, last, p),
                (0.0, 1.0),
            )
    return Family(
        lambda z: np.exp(-z),
        lambda z: -special.expm1(-z),
        lambda z: np.exp(-z),
        lambda p: -special.log1p(-p),
        lambda p: -np.log(p),
        positive,
        scale=first,
    )


def _normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _triangular(low: float, mode: float, high: float) -> Family:
    peak = (mode - low) / (high - low)

    def pdf(z: np.ndarray) -> np.ndarray:
        return np.where((z < peak) | (peak == 1), 2 * z / peak, 2 * (1 - z) / (1 - peak))

    def cdf(z: np.ndarray) -> np.ndarray:
        if peak == 0:
            return 2 * z - z * z
        return np.where(z < peak, z * z / peak, (z * z - 2 * z + peak) / (peak - 1))

    def ppf(p: np.ndarray) -> np.ndarray:
        return np.where(p < peak, np.sqrt(peak * p), 1 - np.sqrt((1 - peak) * (1 - p)))

    return Family(
        pdf, cdf, lambda z: 1 - cdf(z), ppf, lambda p: ppf(1 - p), (0.0, 1.0), low, high - low
    )
