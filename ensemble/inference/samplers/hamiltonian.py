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
_TARGET_ACCEPTANCE, _ADAPTATION_RATE = 0.92, 1.5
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
# `equilibrate` starts near the posterior, so it takes bolder steps.
_BOLD_STEP, _BOLD_ACCEPTANCE, _SHORT_DURATION = 0.75, 0.75, 2.2
# Its first stage lasts this many accepted trajectories for each chain.
_FIRST_MOVES = 1.4
# A mean has drifted if it has changed by this many standard errors.
_DRIFT = 4.0
# A chain is stuck if its chances of acceptance add up to less than this. So many may be.
_STUCK_CHANCE, _STUCK_SHARE = 0.02, 0.01

Gradients = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class State(NamedTuple):
    """Each chain's position, with the log density and its gradient there."""

    positions: np.ndarray
    log_densities: np.ndarray
    gradients: np.ndarray


@np.errstate(all="ignore")
def _transition(
    gradients: Gradients,
    state: State,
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
    momenta = random.standard_normal(positions.shape)
    energies = (momenta**2).sum(1) / 2 - densities
    for leapfrog in range(leapfrogs):
        momenta += (steps if leapfrog else steps / 2) * slopes
        positions = positions + steps * momenta
        densities, slopes = gradients(positions)
    momenta += steps / 2 * slopes
    gains = energies - (momenta**2).sum(1) / 2 + densities
    chances = np.where(np.isfinite(gains), np.exp(np.minimum(gains, 0)), 0.0)
    refused = random.random(len(chances)) >= chances
    moved = State(positions, densities.copy(), slopes)
    for new, old in zip(moved, state, strict=True):
        new[refused] = old[refused]
    return moved, chances


def _adapted_step(step: float, chances: np.ndarray, target: float) -> float:
    """Lengthens the step if trajectories were accepted more often than intended, or shortens it."""
    return min(_MAX_STEP, step * np.exp(_ADAPTATION_RATE * (chances.mean() - target)))


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** exponent @ vectors.T


def _adapted_metric(states: list[State]) -> tuple[np.ndarray, float]:
    """Gives the factor that L takes, and the sd of the widest direction in the new coordinates.

    With C the covariance of the draws and G that of their gradients, its square S is the geometric
    mean of C and G⁻¹: S G S = C. For a normal density that is exact, whatever the draws.
    """
    draws = np.vstack([state.positions for state in states])
    slopes = np.nan_to_num(np.vstack([state.gradients for state in states]))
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
    return change, width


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

    def whitened(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        densities, slopes = gradients(z @ sqrt_covariance.T)
        return densities, slopes @ sqrt_covariance

    def state_at(z: np.ndarray) -> State:
        return State(z, *whitened(z))

    state, step, width = state_at(np.linalg.solve(sqrt_covariance, starts.T).T), _FIRST_STEP, 1.0

    def leapfrogs() -> int:
        return int(min(_MAX_LEAPFROGS, np.ceil(_DURATION * width / step)))

    for window, iterations in enumerate(_WINDOWS):
        checkpoint("correcting the approximation, warm-up")
        states, steps = [], []
        for _ in range(iterations):
            state, chances = _transition(whitened, state, step, leapfrogs(), random)
            step = _adapted_step(step, chances, _TARGET_ACCEPTANCE)
            states.append(state)
            steps.append(step)
        if window < len(_WINDOWS) - 1:
            change, width = _adapted_metric(states[iterations // 4 :])
            sqrt_covariance = sqrt_covariance @ change
            state = state_at(np.linalg.solve(change, state.positions.T).T)
    step = float(np.mean(steps[len(steps) // 3 :]))

    aim, length = max(count / 2, MIN_ESS), max(_MIN_LENGTH, -(-count // CHAINS))
    longest = length * min(_MAX_ITERATIONS, _MAX_GRADIENTS // leapfrogs())
    kept: list[tuple[np.ndarray, ...]] = []
    while True:
        while len(kept) < length:
            checkpoint(f"correcting the approximation, {CHAINS * len(kept):,} draws")
            state, chances = _transition(whitened, state, step, leapfrogs(), random)
            kept.append((state.positions @ sqrt_covariance.T, state.log_densities, chances))
        positions, densities, chances = (np.stack(x, axis=1) for x in zip(*kept, strict=True))
        ess = convergence(positions)[1]
        if ess >= aim or length >= longest:
            stats = {"lp": densities, "acceptance_rate": chances}
            return Chains(positions, stats | {"ess": np.full(densities.shape, ess)})
        length = min(longest, int(length * min(3, 1.2 * aim / ess)))


@np.errstate(all="ignore")
def _has_drifted(before: State, after: State) -> bool:
    """Tests the means of the log density, the coordinates and their squares, chain by chain."""
    centre = after.positions.mean(0)
    old, new = (
        np.column_stack([x.log_densities, x.positions, (x.positions - centre) ** 2])
        for x in (before, after)
    )
    changes = np.nan_to_num(new - old)
    return bool((changes.mean(0) ** 2 * len(changes) > _DRIFT**2 * changes.var(0)).any())


def equilibrate(
    gradients: Gradients, starts: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, float, bool]:
    """Moves each of many approximate draws by a chain of its own, until they no longer drift.

    Each row may have its own density, and all must be whitened. Every stage is as long as all
    before it, and the first that changes no mean is the last.

    Returns:
        The draws, the mean chance of acceptance, and whether the drift ended within the budget.
    """
    state = before = State(starts, *gradients(starts))
    step, moves, stage_end = _BOLD_STEP, np.zeros(len(starts)), _FIRST_MOVES
    spent = iterations = 0
    while spent < _MAX_GRADIENTS:
        leapfrogs = int(min(_MAX_LEAPFROGS, np.ceil(_SHORT_DURATION / step)))
        state, chances = _transition(gradients, state, step, leapfrogs, random)
        step = _adapted_step(step, chances, _BOLD_ACCEPTANCE)
        moves, spent, iterations = moves + chances, spent + leapfrogs, iterations + 1
        if moves.mean() >= stage_end:
            if (moves < _STUCK_CHANCE).mean() <= _STUCK_SHARE and not _has_drifted(before, state):
                return state.positions, moves.mean() / iterations, True
            before, stage_end = state, 2 * stage_end
    return state.positions, moves.mean() / iterations, False
