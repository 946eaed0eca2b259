"""Bootstrap particle filters in Numba, as a modeller would write them, with NumPy's samplers.

Each takes the reports, the number of particles and a generator, and gives the log likelihood.
"""

import math

import numba
import numpy as np

_YEAR = 365.25


@numba.njit
def _resampled(
    state: np.ndarray, log_weights: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, float]:
    count, top = len(log_weights), log_weights.max()
    edges = np.cumsum(np.exp(log_weights - top))
    new, offset, parent = np.empty_like(state), random.random(), 0
    for child in range(count):
        while parent < count - 1 and edges[parent] < (child + offset) * edges[-1] / count:
            parent += 1
        for k in range(state.shape[1]):
            new[child, k] = state[parent, k]
    return new, top + math.log(edges[-1] / count)


@numba.njit
def consett(reports: np.ndarray, particles: int, random: np.random.Generator) -> float:
    state, weights = np.empty((particles, 2), np.int64), np.empty(particles)
    state[:, 0], state[:, 1] = 2280, 1
    total, recovery, size = 0.0, -math.expm1(-1.049 / 7), 10.0
    for y in reports:
        ways = math.lgamma(y + size) - math.lgamma(size) - math.lgamma(y + 1)
        for j in range(particles):
            s, i, cases = state[j, 0], state[j, 1], 0
            for _ in range(7):
                if i == 0:
                    break
                infected = random.binomial(s, -math.expm1(-22.31 / 7 * i / 38000))
                recovered = random.binomial(i, recovery)
                s, i, cases = s - infected, i + infected - recovered, cases + recovered
            state[j, 0], state[j, 1], mean = s, i, cases / 2
            weights[j] = 0.0 if y == 0 else -np.inf
            if cases:
                odds = y * math.log(mean / (mean + size)) - size * math.log1p(mean / size)
                weights[j] = ways + odds
        state, gain = _resampled(state, weights, random)
        total += gain
    return total


@numba.njit
def _leave(people: int, rate: float, random: np.random.Generator) -> tuple[int, int]:
    """Return those who move on in a day, and all who leave, deaths included."""
    gone = random.binomial(people, -math.expm1(-(rate + 0.02) / _YEAR))
    return gone - random.binomial(gone, 0.02 / (rate + 0.02)), gone


@numba.njit
def london(
    reports: np.ndarray,
    particles: int,
    random: np.random.Generator,
    first: np.ndarray,
    contact: np.ndarray,
    births: np.ndarray,
) -> float:
    """`first` is S, E and I on day 0. `contact` is each day's beta / N, by the year."""
    state, weights = np.empty((particles, 3), np.int64), np.empty(particles)
    state[:] = first
    total, variance = 0.0, 0.0878**2 * _YEAR
    for week, y in enumerate(reports):
        for j in range(particles):
            s, e, i, cases = state[j, 0], state[j, 1], state[j, 2], 0
            for day in range(7 * week, 7 * week + 7):
                force = contact[day] * (i + 2.9) ** 0.976 * random.gamma(1 / variance, variance)
                infected, left_s = _leave(s, force, random)
                ill, left_e = _leave(e, 28.9, random)
                well, left_i = _leave(i, 30.4, random)
                s += random.poisson(births[day]) - left_s
                e, i, cases = e + infected - left_e, i + ill - left_i, cases + well
            state[j, 0], state[j, 1], state[j, 2], mean = s, e, i, 0.488 * cases
            scale = math.sqrt(2 * mean * (1 - 0.488 + 0.116**2 * mean)) + 1e-18
            distance = abs(y - mean)
            beyond = math.erfc((distance + 0.5) / scale) if y > 0 else 0.0
            weights[j] = math.log((math.erfc((distance - 0.5) / scale) - beyond) / 2 + 1e-18)
        state, gain = _resampled(state, weights, random)
        total += gain
    return total
