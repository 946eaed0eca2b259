"""Dwell times as rows of stages, on the first axis of a compartment's content.

People enter at some stage and leave from stage 0. In a chain each stage empties at a rate (the
linear chain trick: Hurtado and Kirosingh, 2019). In a queue everyone moves up one stage a step.

    chain of order n             each stage empties at n / mean, so a stay is Erlang(n, mean / n)
    fixed stay of k + f steps    1 - f enter at stage k, and f at stage k + 1
    whole days from a cdf F      F(d + 1/2) - F(d - 1/2) enter d days from the end
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.dynamics.arithmetic import (
    Value,
    add,
    at_most,
    call,
    divide,
    is_constant,
    library,
    where,
)
from ensemble.language.model import Dwell

# A queue ends where less than this share of stays is longer; they join its last day.
_TAIL = 1e-5
_WEIBULL_STEPS = 7
# exp(-exp(x)) is 0 from here on, and further out its gradient would overflow.
_LOG_OF_CERTAINTY = 7.0
_MOST_SUGGESTED_STAGES = 30


def stage_count(dwell: Dwell, arguments: Mapping[str, Value], steps_per_day: int) -> float:
    """The stages needed for the longest stay that any of these constant arguments allows."""
    if dwell.kind == "erlang":
        return float(np.max(arguments["order"]))
    if dwell.longest:
        return dwell.longest * steps_per_day
    if dwell.kind == "fixed":
        return float(np.ceil(np.max(arguments["fixed"]) * steps_per_day - 1e-9))
    return float(np.ceil(np.max(_longest_stay(dwell, arguments)))) * steps_per_day


def _longest_stay(dwell: Dwell, arguments: Mapping[str, Value]) -> Value:
    if dwell.kind == "table":
        return max(map(int, arguments))
    if dwell.kind == "uniform":
        return arguments["longest"]
    if dwell.kind == "weibull":
        shape, scale = _weibull_shape_and_scale(arguments)
        return scale * (-math.log(_TAIL)) ** (1 / shape)
    special = _special(*arguments.values())
    if dwell.kind == "gamma":
        shape, scale = _gamma_shape_and_scale(arguments)
        return special.gammainccinv(shape, _TAIL) * scale
    centre, width = _lognormal_mu_and_sigma(arguments)
    return np.exp(centre - width * special.ndtri(_TAIL))


def stage_numbers(stages: int, rank: int) -> np.ndarray:
    """Return 1, 2, ..., `stages` on a first axis, followed by `rank` axes of length 1."""
    return np.arange(1.0, stages + 1).reshape(-1, *[1] * rank)


def moved_up(stages: Value) -> Value:
    """Shift everyone one stage towards the exit, dropping those in stage 0."""
    xp = library(stages)
    return xp.concatenate([stages[1:], xp.zeros_like(stages[:1])])


def fixed_steps(days: Value, stages: int, steps_per_day: int) -> tuple[Value, Value]:
    """Return a fixed stay as whole steps and a part of one more."""
    steps = at_most(days * steps_per_day, float(stages))
    steps = where(steps < 1, 1.0, steps)
    # The longest stay is the end of the last interval, so that it has that one's gradient.
    below = at_most(call("floor", steps), max(1.0, stages - 1.0))
    return below, steps - below


def entry_shares(
    dwell: Dwell, arguments: Mapping[str, Value], stage: np.ndarray, steps_per_day: int
) -> Value:
    """The share of newcomers who enter at each stage."""
    if dwell.kind == "erlang":
        return where(stage == arguments["order"], 1.0, 0.0) if len(stage) > 1 else stage
    if dwell.kind == "fixed":
        # A stay between two steps is split over both, which keeps its mean.
        below, part = fixed_steps(arguments["fixed"], len(stage), steps_per_day)
        return where(stage == below, 1 - part, where(stage == below + 1, part, 0.0))
    weights = _whole_day_weights(dwell, arguments, np.ceil(stage / steps_per_day))
    weights = weights * (stage % steps_per_day == 0)
    return divide(weights, library(weights).sum(weights, axis=0))


def starting_shares(
    dwell: Dwell, arguments: Mapping[str, Value], stage: np.ndarray, steps_per_day: int
) -> Value:
    """Return each stage's share of the people of day 0: even over a chain, or as for newcomers."""
    if dwell.kind == "erlang" and dwell.start != "fresh":
        return where(stage <= arguments["order"], 1 / arguments["order"], 0.0)
    return entry_shares(dwell, arguments, stage, steps_per_day)


def mean_stay(
    dwell: Dwell, arguments: Mapping[str, Value], stage: np.ndarray, steps_per_day: int
) -> Value:
    if dwell.kind == "erlang":
        return arguments["mean"]
    days = entry_shares(dwell, arguments, stage, steps_per_day) * (stage / steps_per_day)
    return library(days).sum(days, axis=0)


def nearest_order(mean: Value, sd: Value) -> int:
    """The order of the chain whose sd, mean / sqrt(order), is nearest to this one."""
    return round(np.clip(np.median(call("divide", mean, sd) ** 2), 1, _MOST_SUGGESTED_STAGES))


def _whole_day_weights(dwell: Dwell, arguments: Mapping[str, Value], day: np.ndarray) -> Value:
    """Return the probability that a stay lasts each whole number of days."""
    last = day.max()
    if dwell.kind == "table":
        return add((day == min(int(key), last)) * share for key, share in arguments.items())

    weibull = _weibull_shape_and_scale(arguments) if dwell.kind == "weibull" else (1.0, 1.0)

    def up_to(edge: np.ndarray) -> Value:
        if dwell.kind == "uniform":
            shortest, longest = arguments["shortest"], arguments["longest"]
            return call("clip", (edge + 0.5 - shortest) / (longest + 1 - shortest), 0.0, 1.0)
        if dwell.kind == "weibull":
            shape, scale = weibull
            power = at_most(shape * call("log", edge / scale), _LOG_OF_CERTAINTY)
            return 1 - call("exp", -call("exp", power))
        special = _special(*arguments.values())
        if dwell.kind == "gamma":
            shape, scale = _gamma_shape_and_scale(arguments)
            return special.gammainc(shape, edge / scale)
        centre, width = _lognormal_mu_and_sigma(arguments)
        return special.erfc((centre - np.log(edge)) / (width * math.sqrt(2))) / 2

    # Stays are rounded to the nearest day, from 1 to the last.
    share = where(day == last, 1.0, up_to(day + 0.5)) - where(day == 1, 0.0, up_to(day - 0.5))
    return call("maximum", share, 0.0)


def _gamma_shape_and_scale(arguments: Mapping[str, Value]) -> tuple[Value, Value]:
    mean, sd = arguments["mean"], arguments["sd"]
    return (mean / sd) ** 2, sd**2 / mean


def _lognormal_mu_and_sigma(arguments: Mapping[str, Value]) -> tuple[Value, Value]:
    variance = call("log", 1 + (arguments["sd"] / arguments["mean"]) ** 2)
    return call("log", arguments["mean"]) - variance / 2, call("sqrt", variance)


def stated_mean_and_sd(arguments: Mapping[str, Value]) -> tuple[Value, Value]:
    """The moments of a gamma, lognormal or Weibull stay, before it is rounded to whole days."""
    if "sd" in arguments:
        return arguments["mean"], arguments["sd"]
    first, second = (call("exp", _log_factorial(n / arguments["shape"])) for n in (1, 2))
    return arguments["scale"] * first, arguments["scale"] * call("sqrt", second - first**2)


def _weibull_shape_and_scale(arguments: Mapping[str, Value]) -> tuple[Value, Value]:
    """Solve log(1 + (sd / mean)^2) = log (2u)! - 2 log u! for u = 1 / shape, if that is not given.

    It takes Newton's steps in log u. The slope of the right side's logarithm is within 4% of
    1 + 1 / (1 + 1.3 u), so each step gains more than a digit.
    """
    if "shape" in arguments:
        return arguments["shape"], arguments["scale"]
    u = arguments["sd"] / arguments["mean"]
    wanted = call("log", 1 + u**2)
    for _ in range(_WEIBULL_STEPS):
        # For a small u, the difference is lost in rounding, and its series is used.
        series = u**2 * (math.pi**2 / 6 - u * (2.4041138063 - u * (3.7881313180 - u * 6.2215665)))
        found = where(u < 0.02, series, _log_factorial(2 * u) - 2 * _log_factorial(u))
        u = u * call("exp", call("log", wanted / found) / (1 + 1 / (1 + 1.3 * u)))
    return 1 / u, arguments["mean"] / call("exp", _log_factorial(u))


def _log_factorial(x: Value) -> Value:
    """Return log Gamma(1 + x) by Stirling's series at x + 7, since the kernels have no lgamma."""
    z = x + 7
    tail = (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * z**2)) / z**2) / z**2) / z
    shift = math.prod((x + n) / z for n in range(1, 7))
    return (x + 0.5) * call("log", z) - z + tail - call("log", shift / math.sqrt(2 * math.pi))


def _special(*values: Value) -> Any:
    if is_constant(*values):
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special
