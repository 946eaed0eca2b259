"""CDFs, survival functions and their inverses, without the slow import of `scipy.stats`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Function = Callable[[np.ndarray], np.ndarray]


class Family(NamedTuple):
    """A location-scale distribution, as functions of z = (x - shift) / scale within `ends`."""

    cdf: Function
    sf: Function
    ppf: Function
    isf: Function
    ends: tuple[float, float]
    shift: float = 0.0
    scale: float = 1.0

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
                lambda z: special.ndtr(np.log(z) / last),
                lambda z: special.ndtr(-np.log(z) / last),
                lambda p: np.exp(last * special.ndtri(p)),
                lambda p: np.exp(last * -special.ndtri(p)),
                positive,
                scale=first,
            )
        case "gamma":
            return Family(
                lambda z: special.gammainc(first, z),
                lambda z: special.gammaincc(first, z),
                lambda p: special.gammaincinv(first, p),
                lambda p: special.gammainccinv(first, p),
                positive,
                scale=last,
            )
        case "weibull":
            return Family(
                lambda z: -special.expm1(-(z**first)),
                lambda z: np.exp(-(z**first)),
                lambda p: (-special.log1p(-p)) ** (1 / first),
                lambda p: (-np.log(p)) ** (1 / first),
                positive,
                scale=last,
            )
        case "beta":
            return Family(
                lambda z: special.betainc(first, last, z),
                lambda z: special.betaincc(first, last, z),
                lambda p: special.betaincinv(first, last, p),
                lambda p: special.betainccinv(first, last, p),
                (0.0, 1.0),
            )
    return Family(
        lambda z: -special.expm1(-z),
        lambda z: np.exp(-z),
        lambda p: -special.log1p(-p),
        lambda p: -np.log(p),
        positive,
        scale=first,
    )


def _triangular(low: float, mode: float, high: float) -> Family:
    peak = (mode - low) / (high - low)

    def cdf(z: np.ndarray) -> np.ndarray:
        if peak == 0:
            return 2 * z - z * z
        return np.where(z < peak, z * z / peak, (z * z - 2 * z + peak) / (peak - 1))

    def ppf(p: np.ndarray) -> np.ndarray:
        return np.where(p < peak, np.sqrt(peak * p), 1 - np.sqrt((1 - peak) * (1 - p)))

    return Family(cdf, lambda z: 1 - cdf(z), ppf, lambda p: ppf(1 - p), (0.0, 1.0), low, high - low)
