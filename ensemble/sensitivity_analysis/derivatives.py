"""Indices from derivatives: elasticities, and an upper bound on the total Sobol index."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.sensitivity_analysis.estimation import (
    BootstrapBatches,
    IndexEstimate,
    SummedMethod,
    Sums,
    bootstrap,
    variance_or_nan,
)
from ensemble.study.distributions.distribution import Distribution


class Derivatives(NamedTuple):
    """The derivatives of the targets in some draws.

    Attributes:
        at: The parameters' values, as (parameter, draw).
        targets: The targets' values, as (target, draw).
        slopes: The partial derivatives, as (parameter, target, draw).
    """

    at: np.ndarray
    targets: np.ndarray
    slopes: np.ndarray


class _DerivativeMethod(SummedMethod):
    def __init__(
        self, differentiate: Callable[[range], Derivatives], names: Sequence[str], seed: int
    ) -> None:
        self._differentiate, self._names, self._seed = differentiate, list(names), seed
        self.runs_per_draw = 3 * len(names)

    def _estimates(
        self, total: Sums, statistic: Callable[[Sums], Sums]
    ) -> dict[str, IndexEstimate]:
        return {
            k: IndexEstimate(self._names, v)
            for k, v in bootstrap(total, statistic, self._seed).items()
        }


class Elasticity(_DerivativeMethod):
    """The mean derivative E[dy/dx], and the mean elasticity E[(x / y) dy/dx] where y is not 0."""

    def chunk(self, draws: range) -> Sums:
        at, targets, slopes = self._differentiate(draws)
        batches = BootstrapBatches(
            self._seed, draws, np.isfinite(targets) & np.isfinite(slopes).all(0)
        )
        relative = slopes * at[:, None] / np.where(targets == 0, np.inf, targets)
        return {
            "count": batches.count(),
            "not_zero": batches.sum(targets != 0),
            "slope": batches.sums(slopes),
            "relative": batches.sums(relative),
        }

    def estimates(self, total: Sums) -> dict[str, IndexEstimate]:
        return self._estimates(
            total,
            lambda sums: {
                "elasticity": sums["relative"] / sums["not_zero"][:, None],
                "derivative": sums["slope"] / sums["count"][:, None],
            },
        )


class DerivativeBound(_DerivativeMethod):
    """The derivative-based global sensitivity measure (DGSM), a bound on the total Sobol index.

    By Poincare's inequality, ST <= E[w(x) (dy/dx)^2] / Var(y), where w is `poincare_weight` (Sobol
    and Kucherenko 2009; Lamboni et al. 2013).
    """

    def __init__(
        self,
        differentiate: Callable[[range], Derivatives],
        names: Sequence[str],
        seed: int,
        distributions: Sequence[Distribution],
        rounding: float = 1e-14,
    ) -> None:
        super().__init__(differentiate, names, seed)
        self._distributions, self._rounding = distributions, rounding

    def chunk(self, draws: range) -> Sums:
        at, targets, slopes = self._differentiate(draws)
        batches = BootstrapBatches(
            self._seed, draws, np.isfinite(targets) & np.isfinite(slopes).all(0)
        )
        weights = np.array(
            [poincare_weight(*pair) for pair in zip(self._distributions, at, strict=True)]
        )
        return {
            "count": batches.count(),
            "moments": batches.sums([targets, targets**2]),
            "energy": batches.sums(weights[:, None] * slopes**2),
        }

    def estimates(self, total: Sums) -> dict[str, IndexEstimate]:
        def bound(sums: Sums) -> Sums:
            count = sums["count"][:, None]
            mean, square = np.split(sums["moments"] / count, 2, axis=1)
            variance = variance_or_nan(mean, square, 0 * mean, self._rounding)
            return {"dgsm_bound": sums["energy"] / count / variance}

        return self._estimates(total, bound)


def poincare_weight(distribution: Distribution, x: np.ndarray) -> np.ndarray:
    """Return the weight w(x) for which Var(g(x)) <= E[w(x) g'(x)^2] for any smooth g.

    It writes x as a function of a uniform or a standard normal variable, whose Poincare constants
    are 1 / pi^2 and 1. With f and F the density and CDF of x, and phi and Phi those of the normal:

        w(x) = 1 / (pi f(x))^2                  for a uniform or log-uniform x
        w(x) = (phi(Phi^-1(F(x))) / f(x))^2     for any other continuous x, truncated or not

    That gives (b - a)^2 / pi^2 for a uniform, sd^2 for a normal and (sigma x)^2 for a lognormal.
    """
    from scipy.special import ndtri

    if distribution.kind in ("uniform", "loguniform"):
        return (np.pi * distribution.pdf(x)) ** -2.0
    score = ndtri(distribution.cdf(x))
    return np.exp(-(score**2)) / (2 * np.pi) / distribution.pdf(x) ** 2
