"""Hamiltonian Monte Carlo (Duane et al., 1987) for many chains that step together.

The chains fill the SIMD lanes of one compiled gradient, and pool what they learn in the warm-up.
They move in coordinates z with position = L z, where L L' is the inverse mass matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ensemble.execution.progress import checkpoint
from ensemble.inference.samplers.chains import Chains, convergence

CHAINS = 16
#: The correction has failed if its draws are worth fewer independent ones than this.
MIN_ESS = 200
# The iterations in each window of the warm-up. All but the last end with a new mass matrix.
_WINDOWS = (12, 16, 28, 12)
_TARGET_ACCEPTANCE = 0.92
_FIRST_STEP, _MAX_STEP = 0.4, 1.3
# The longest trajectory lasts this many sds of the widest direction.
_DURATION = 2.8
_LEAST_SHARE = 0.25
_MAX_LEAPFROGS = 128
# Sampling stops short of its aim after this many gradients, or iterations, for each draw.
_MAX_GRADIENTS, _MAX_ITERATIONS = 1000, 16
_MIN_LENGTH = 64
# The old mass matrix counts for this many draws in the new one.
_PRIOR_DRAWS = 10

Gradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class State(NamedTuple):
    """Each chain's position, with the log density and its gradient there."""

    positions: np.ndarray
    log_densities: np.ndarray
    gradients: np.ndarray


@np.errstate(all="ignore")
def transition(
    gradients: Gradients,
    state: State,
    sqrt_covariance: np.ndarray,
    step: float,
    leapfrogs: int,
    random: np.random.Generator,
) -> tuple[State, np.ndarray]:
    """Moves each chain along one trajectory. Returns the new state, and the chances of acceptance.

    Each chain takes a random share of `step`. That keeps trajectories from being periodic, and
    lets a chain through places that are too narrow for the whole step.
    """
    positions, densities, slopes = state
    steps = step * random.uniform(_LEAST_SHARE, 1, (len(positions), 1))
    momenta = random.standard_normal((len(positions), sqrt_covariance.shape[1]))
    energies = (momenta**2).sum(1) / 2 - densities
    for leapfrog in range(leapfrogs):
        momenta += (steps if leapfrog else steps / 2) * (slopes @ sqrt_covariance)
        positions = positions + (steps * momenta) @ sqrt_covariance.T
        densities, slopes = gradients(positions)
    momenta += steps / 2 * (slopes @ sqrt_covariance)
    gains = energies - (momenta**2).sum(1) / 2 + densities
    chances = np.where(np.isfinite(gains), np.exp(np.minimum(gains, 0)), 0.0)
    refused = random.random(len(chances)) >= chances
    moved = State(positions, densities.copy(), slopes)
    for new, old in zip(moved, state, strict=True):
        new[refused] = old[refused]
    return moved, chances


def adapted_step(step: float, chances: np.ndarray, rate: float = 1.5) -> float:
    """Lengthens the step if trajectories were accepted more often than intended, or shortens it."""
    return min(_MAX_STEP, step * np.exp(rate * (chances.mean() - _TARGET_ACCEPTANCE)))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T


def _adapted_metric(sqrt_covariance: np.ndarray, states: list[State]) -> tuple[np.ndarray, float]:
    """Gives a new L, and the sd of the widest direction in its coordinates.

    With C the covariance of the draws and G that of their gradients, L L' is the geometric mean of
    C and G⁻¹, which solves S G S = C. For a normal density that is exact, whatever the draws.
    """
    draws = np.vstack([state.positions for state in states]) @ np.linalg.inv(sqrt_covariance).T
    slopes = np.nan_to_num(np.vstack([state.gradients for state in states])) @ sqrt_covariance
    count, size = draws.shape
    draws, slopes = draws - draws.mean(0), slopes - slopes.mean(0)
    spread, steepness = (
        (x.T @ x + _PRIOR_DRAWS * np.eye(size)) / (count + _PRIOR_DRAWS) for x in (draws, slopes)
    )
    root = _power(spread, 0.5)
    change = _power(root @ _power(root @ steepness @ root, -0.5) @ root, 0.5)
    # The widest direction is chosen with half of the chains and measured with the others, since
    # noise alone makes some direction look wide.
    whitened = np.linalg.solve(change, draws.T).T
    widest = np.linalg.eigh(whitened[::2].T @ whitened[::2])[1][:, -1]
    width = max(1.0, (whitened[1::2] @ widest).std(), whitened.std(0).max())
    return sqrt_covariance @ change, width


def hamiltonian_draws(
    gradients: Gradients,
    starts: np.ndarray,
    sqrt_covariance: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> Chains:
    """Warms up, then samples until the chains are worth half of `count` independent draws.

    The statistic "ess" is what they are worth in the end, in their worst coordinate.
    """
    state, step, width = State(starts, *gradients(starts)), _FIRST_STEP, 1.0

    def leapfrogs() -> int:
        return int(min(_MAX_LEAPFROGS, np.ceil(_DURATION * width / step)))

    for window, iterations in enumerate(_WINDOWS):
        checkpoint("correcting the approximation, warm-up")
        states, steps = [], []
        for _ in range(iterations):
            state, chances = transition(
                gradients, state, sqrt_covariance, step, leapfrogs(), random
            )
            step = adapted_step(step, chances)
            states.append(state)
            steps.append(step)
        if window < len(_WINDOWS) - 1:
            sqrt_covariance, width = _adapted_metric(sqrt_covariance, states[iterations // 4 :])
    step = float(np.mean(steps[len(steps) // 3 :]))

    aim, length = max(count / 2, MIN_ESS), max(_MIN_LENGTH, -(-count // CHAINS))
    longest = length * min(_MAX_ITERATIONS, _MAX_GRADIENTS // leapfrogs())
    kept: list[tuple[np.ndarray, ...]] = []
    while True:
        while len(kept) < length:
            checkpoint(f"correcting the approximation, {CHAINS * len(kept):,} draws")
            state, chances = transition(
                gradients, state, sqrt_covariance, step, leapfrogs(), random
            )
            kept.append((state.positions, state.log_densities, chances))
        positions, densities, chances = (np.stack(x, axis=1) for x in zip(*kept, strict=True))
        ess = convergence(positions)[1]
        if ess >= aim or length >= longest:
            stats = {"lp": densities, "acceptance_rate": chances}
            return Chains(positions, stats | {"ess": np.full(densities.shape, ess)})
        length = min(longest, int(length * min(3, 1.2 * aim / ess)))
