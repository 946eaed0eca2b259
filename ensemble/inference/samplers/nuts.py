"""The No-U-Turn sampler (Hoffman and Gelman, 2014), by BlackJAX.

Chains run in coordinates z that the Laplace approximation whitens: position = mode + L z. The
warm-up's diagonal mass matrix then has little left to learn.
"""

from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np

from ensemble.errors import import_extra
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.posterior import Posterior, RegionData
from ensemble.inference.samplers.optimiser import Mode, Optimiser

if TYPE_CHECKING:
    from blackjax.mcmc.hmc import HMCState

_TARGET_ACCEPTANCE = 0.9
# Chains start overdispersed, by this many posterior sds, so that R-hat can see them fail to mix.
_START_SD = 2.0
# Whitened positions, and the sampler's statistics.
_Trace = tuple[jax.Array, dict[str, jax.Array]]


def require_sampler() -> ModuleType:
    """Imports BlackJAX, or says how to install it."""
    return import_extra("blackjax", "fit")


class Nuts:
    def __init__(self, posterior: Posterior, threads: int) -> None:
        self._posterior, self._threads = posterior, threads
        self._chain = jax.jit(self._run_chain)

    def draws(
        self, mode: Mode, data: RegionData, optimiser: Optimiser, random: np.random.Generator
    ) -> tuple[np.ndarray, ByName]:
        """Runs the chains on threads. Returns positions as (chain, draw, dimension), and stats."""
        count = self._posterior.request.chains
        # Keep the better half of the starts, since the worst may have no finite density.
        starts = _START_SD * random.standard_normal((2 * count, len(mode.position)))
        densities = optimiser.log_densities(mode.position + starts @ mode.sqrt_covariance.T, data)
        best = np.argsort(-densities)[:count]
        starts = np.where(np.isfinite(densities)[:, None], starts, 0)[best]
        keys = random.integers(2**31, size=len(starts))
        compiled = self._chain.lower(keys[0], starts[0], mode, data).compile()

        def chain(key: np.integer, start: np.ndarray) -> tuple[np.ndarray, ByName]:
            with jax.enable_x64(True):  # Each thread has its own setting.
                return jax.device_get(compiled(key, start, mode, data))

        with ThreadPoolExecutor(self._threads) as pool:
            chains = list(pool.map(chain, keys, starts))
        whitened, stats = jax.tree.map(lambda *parts: np.stack(parts), *chains)
        return mode.position + whitened @ mode.sqrt_covariance.T, stats

    def _run_chain(self, seed: jax.Array, start: jax.Array, mode: Mode, data: RegionData) -> _Trace:
        blackjax, request = require_sampler(), self._posterior.request

        def log_density(z: jax.Array) -> jax.Array:
            return self._posterior.log_density(mode.position + mode.sqrt_covariance @ z, data)

        warmup_key, sampling_key = jax.random.split(jax.random.key(seed))
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, target_acceptance_rate=_TARGET_ACCEPTANCE
        )
        (state, tuned), _ = adaptation.run(warmup_key, start, request.section.warmup)
        sampler = blackjax.nuts(log_density, **tuned)

        def step(state: "HMCState", key: jax.Array) -> tuple["HMCState", _Trace]:
            state, info = sampler.step(key, state)
            stats = {
                "lp": state.logdensity,
                "diverging": info.is_divergent,
                "energy": info.energy,
                "n_steps": info.num_integration_steps,
                "acceptance_rate": info.acceptance_rate,
            }
            return state, (state.position, stats)

        return jax.lax.scan(step, state, jax.random.split(sampling_key, request.draws_per_chain))[1]
