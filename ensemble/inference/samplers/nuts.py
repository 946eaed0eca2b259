"""BlackJAX's NUTS, in coordinates where the normal approximation at the mode is round."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ensemble.errors import import_extra
from ensemble.inference.density.posterior import Data, Posterior
from ensemble.inference.samplers.laplace import Mode, Optimiser

_TARGET_ACCEPTANCE = 0.9
# Chains start this many sds apart, so that R-hat can see them fail to meet.
_SCATTER = 2.0


def require_sampler() -> Any:
    return import_extra("blackjax", "fit")


class Nuts:
    def __init__(self, posterior: Posterior, threads: int) -> None:
        self._posterior, self._threads = posterior, threads
        self._chain = jax.jit(self._run_chain)

    def draws(
        self, mode: Mode, data: Data, optimiser: Optimiser, random: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        count = self._posterior.request.chains
        # Of twice as many starts as are needed, those that fit worst may not be finite at all.
        scatter = _SCATTER * random.standard_normal((2 * count, len(mode.position)))
        densities = optimiser.densities(mode.position + scatter @ mode.root.T, data)
        scatter = np.where(np.isfinite(densities)[:, None], scatter, 0)[
            np.argsort(-densities)[:count]
        ]
        keys = random.integers(2**31, size=len(scatter))
        compiled = self._chain.lower(keys[0], scatter[0], mode, data).compile()

        def chain(key: Any, start: np.ndarray) -> Any:
            with jax.enable_x64(True):  # Each thread has its own setting.
                return jax.device_get(compiled(key, start, mode, data))

        with ThreadPoolExecutor(self._threads) as pool:
            chains = list(pool.map(chain, keys, scatter))
        rounds, stats = jax.tree.map(lambda *parts: np.stack(parts), *chains)
        return mode.position + rounds @ mode.root.T, stats

    def _run_chain(
        self, seed: Any, start: Any, mode: Mode, data: Data
    ) -> tuple[Any, dict[str, Any]]:
        blackjax, request = require_sampler(), self._posterior.request

        def log_density(position: Any) -> Any:
            return self._posterior.log_density(mode.position + mode.root @ position, data)

        warming, sampling = jax.random.split(jax.random.key(seed))
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, log_density, target_acceptance_rate=_TARGET_ACCEPTANCE
        )
        (state, tuned), _ = adaptation.run(warming, start, request.section.warmup)
        sampler = blackjax.nuts(log_density, **tuned)

        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state, info = sampler.step(key, state)
            stats = {
                "lp": state.logdensity,
                "diverging": info.is_divergent,
                "energy": info.energy,
                "n_steps": info.num_integration_steps,
                "acceptance_rate": info.acceptance_rate,
            }
            return state, (state.position, stats)

        return jax.lax.scan(step, state, jax.random.split(sampling, request.draws_a_chain))[1]
