"""Summarises a posterior, with the convergence diagnostics of Vehtari et al. (2021).

Their paper is "Rank-normalization, folding, and localization: an improved R-hat". ArviZ gives the
same numbers, but takes longer to import than a small fit takes to sample.
"""

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ensemble.results.summary import INTERVAL

_STATISTICS = ("mean", "sd", f"eti{100 * INTERVAL:.0f}_lb", f"eti{100 * INTERVAL:.0f}_ub")
_DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat", "mcse_mean", "mcse_sd")
# The quantiles whose effective sample size is that of the tails. They are ArviZ's default.
_TAILS = 0.11, 0.89
_FEWEST_DRAWS = 4


def summarise(posterior: xr.Dataset, sampled: bool) -> xr.Dataset:
    """Gives each unknown's mean, sd and interval, with R-hat and ESS if `sampled` by MCMC."""

    def of_variable(draws: np.ndarray) -> np.ndarray:
        pooled = draws.reshape(*draws.shape[:-2], -1)
        ends = np.quantile(np.sort(pooled), [(1 - INTERVAL) / 2, (1 + INTERVAL) / 2], axis=-1)
        found = np.stack([pooled.mean(-1), pooled.std(-1, ddof=1), *ends], -1)
        if not sampled:
            return found
        checks = [_diagnostics(draws[at]) for at in np.ndindex(draws.shape[:-2])]
        return np.concatenate([found, np.reshape(checks, (*draws.shape[:-2], -1))], -1)

    with np.errstate(all="ignore"):
        table = xr.apply_ufunc(
            of_variable,
            posterior,
            input_core_dims=[["chain", "draw"]],
            output_core_dims=[["statistic"]],
        )
    return table.assign_coords(statistic=[*_STATISTICS, *_DIAGNOSTICS * sampled]).drop_attrs()


def _diagnostics(chains: np.ndarray) -> list[float]:
    """Gives the `_DIAGNOSTICS` of one unknown's draws, which are (chain, draw)."""
    if chains.shape[1] < _FEWEST_DRAWS or not np.isfinite(chains).all():
        return [np.nan] * len(_DIAGNOSTICS)
    half = chains.shape[1] // 2
    halves = np.vstack([chains[:, :half], chains[:, -half:]])
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    squares = (halves - chains.mean()) ** 2
    return [
        _effective_size(bulk),
        min(_effective_size(1.0 * (halves <= end)) for end in np.quantile(chains, _TAILS)),
        max(_r_hat(bulk), _r_hat(folded)),
        chains.std(ddof=1) / np.sqrt(_effective_size(halves)),
        np.sqrt(squares.var() / _effective_size(squares) / squares.mean()) / 2,
    ]


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Gives Φ⁻¹((r - 3/8) / (S + 1/4)) for each rank r among S draws. Ties share a mean rank."""
    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape)


def _variances(chains: np.ndarray) -> tuple[float, float]:
    """Gives the mean variance W within chains of N draws, and var⁺ = W (N - 1) / N + B / N."""
    within = chains.var(1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(1).var(ddof=1)


def _r_hat(chains: np.ndarray) -> float:
    within, pooled = _variances(chains)
    return float(np.sqrt(pooled / within))


def _effective_size(chains: np.ndarray) -> float:
    """Gives S / τ, where τ = 2 Σ_t rho_t - 1 and rho_t = 1 - (W - autocovariance_t) / var⁺.

    The sum is Geyer's (1992) initial monotone sequence. It takes lags in pairs, lets no pair exceed
    the one before, and ends with the even lag of the first pair that is not positive.
    """
    if not np.ptp(chains):
        return chains.size
    length, (within, pooled) = chains.shape[1], _variances(chains)
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(1, keepdims=True), 2 * length)) ** 2
    rho = 1 - (within - np.fft.irfft(spectrum.mean(0))[:length] / length) / pooled
    rho[0] = 1
    pairs = rho[: 2 * max(1, (length - 1) // 2)].reshape(-1, 2).sum(1)
    last = np.append(pairs[:-1] <= 0, True).argmax()
    rest = rho[2 * last] if pairs[last] >= 0 else max(rho[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + rest
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
