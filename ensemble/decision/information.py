"""Regret and the value of information, from each option's outcomes in each draw.

An option is a scenario with a plan. With L_s the loss of option s, the expected value of partial
perfect information about an unknown x is

    EVPPI(x) = min_s E[L_s] - E[min_s E[L_s | x]]

The first minimum is over the options that meet the constraints, and the second over those that meet
them given x. Where none does, the uninformed choice stays. Conditional means and probabilities come
from regression on x (Strong, Oakley and Brennan 2014). The EVPI has the whole draw in place of x.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ensemble.decision.regression import conditional_mean, conditional_probability
from ensemble.decision.statistics import FAILED_SHARE_LIMIT, ROUNDING, Statistic

ALL = "all"
# The regression may be wrong by this share of what is at stake.
_NOISE = 0.05
# An unknown matters if it changes the outlook of this share of the plans. Chance changes a few.
_OF_THE_PLANS = 0.1
_MOST_REGRESSED = 2**16
# With fewer draws that gain from foresight, a regression cannot show that an unknown is idle.
_FEWEST_GAINS = 10

_CHANCE = (
    "in a stochastic study, a plan chosen for each draw would foresee chance and not only the "
    "unknowns"
)
_TAIL = "a limit on the mean of the worst draws cannot be checked given one unknown"
_STRICTER = (
    "keeping the limits whatever is learned costs more than the plan, which keeps them only over "
    "all draws together"
)
_TOO_SMALL = "it bears on the choice, but the draws and plans that were tried show no gain from it"
_TOO_FEW_DRAWS = "there are too few draws to see what one unknown does"


def probabilities_of_being_best(losses: np.ndarray) -> np.ndarray:
    """Return the share of draws in which each option has the least loss. Ties are split evenly.

    Here and in `regrets`, `losses` is (option, draw).
    """
    best = losses == losses.min(0)
    return np.asarray((best / best.sum(0)).mean(1))


def regrets(losses: np.ndarray) -> np.ndarray:
    """Return each option's loss minus the least loss in the same draw."""
    return np.asarray(losses - losses.min(0))


@dataclass(frozen=True)
class Options:
    """What could be chosen. Each array of outcomes is (option, statistic, draw).

    Attributes:
        shared: Options that are open whatever is learned. The first is the plan.
        unknowns: The values in each draw of what could be learned.
        in_hindsight: For each scenario with decisions, the best plan of each draw.
        tailored: For each unknown that bears on the best plan, further plans to suit its values.
        several_numbers: Whether a plan has several numbers, so that those tried are few of many.
        by_chance: Whether the study is stochastic.
    """

    shared: np.ndarray
    unknowns: Mapping[str, np.ndarray]
    in_hindsight: np.ndarray | None = None
    tailored: Mapping[str, np.ndarray] = field(default_factory=dict)
    several_numbers: bool = False
    by_chance: bool = False


@dataclass(frozen=True)
class Information:
    """The value of knowing all unknowns, and then each from the largest down.

    Attributes:
        values: NaN where it cannot be worked out.
        why_not: The reason for each NaN.
        hopeless: The share of draws in which no option meets the constraints.
    """

    values: dict[str, float]
    why_not: dict[str, str]
    hopeless: float = 0.0


def hindsight_scores(
    statistics: Sequence[Statistic], limits: Sequence[float], outcomes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the violation and the loss of each (option, draw), were that draw known to be true."""
    violation = np.zeros(outcomes[:, 0].shape)
    for i, (statistic, limit) in enumerate(zip(statistics[1:], limits, strict=True), 1):
        violation += np.maximum(statistic.sign * (outcomes[:, i] - limit), 0) / (abs(limit) or 1)
    finite = np.isfinite(outcomes).all(1)
    loss = statistics[0].sign * outcomes[:, 0]
    return np.where(finite, violation, np.inf), np.where(finite, loss, np.inf)


def value_of_information(
    statistics: Sequence[Statistic], limits: Sequence[float], options: Options, alone: bool = False
) -> Information:
    """Return the EVPI under the name "all", and each unknown's EVPPI.

    `alone` says that one unknown is all that differs between draws, so that its EVPPI is the EVPI.
    Draws in which the plan gives the goal no value are left out.
    """
    draws = np.flatnonzero(np.isfinite(options.shared[0, 0]))
    shared = options.shared[..., draws]
    losses, allowed = _expected(statistics, limits, shared, None)
    uninformed = losses[np.where(allowed[:, 0], losses.mean(1), np.inf).argmin()]
    rounding = ROUNDING * min(np.abs(uninformed).mean(), np.ptp(losses.mean(1)))

    foreseen = [] if options.in_hindsight is None else [options.in_hindsight[..., draws]]
    violation, loss = hindsight_scores(statistics, limits, np.concatenate([shared, *foreseen]))
    possible = (violation == 0).any(0)
    gains = np.where(possible, uninformed - np.where(violation == 0, loss, np.inf).min(0), 0)
    noise, found = _NOISE * np.abs(gains).mean(), dict[str, float | str]()
    found[ALL] = _CHANCE if options.by_chance and foreseen else float(gains.mean())
    if not options.by_chance and gains.mean() < -1e-3 * noise:
        found[ALL] = _STRICTER

    some = np.arange(len(draws))
    if len(draws) > _MOST_REGRESSED:
        some = np.random.default_rng(0).permutation(some)[:_MOST_REGRESSED]
    for name, values in options.unknowns.items():
        if alone or len(draws) < 20 or any(one.kind == "worst" for one in statistics[1:]):
            found[name] = found[ALL] if alone else _TOO_FEW_DRAWS if len(draws) < 20 else _TAIL
            continue
        own = [options.tailored[name][..., draws]] if name in options.tailored else []
        outcomes, x = np.concatenate([shared, *own])[..., some], values[draws[some]]
        losses, allowed = _expected(statistics, limits, outcomes, x)
        extra = losses - uninformed[some]
        expected = np.where(allowed, conditional_mean(extra, x), np.inf)
        choice = expected.argmin(0)
        gain = -float(np.where(allowed.any(0), extra[choice, np.arange(len(x))], 0).mean())
        found[name] = _STRICTER if gain < -noise else gain
        # Several numbers have many more plans than were tried, so a gain may have been missed.
        matters = bool(own) or (expected != expected[:, :1]).any(1).mean() > _OF_THE_PLANS
        is_missed = options.several_numbers and matters and gain <= 0 < noise
        if is_missed or -noise <= gain < -1e-3 * noise:
            found[name] = _TOO_SMALL
        elif abs(gain) <= rounding and 0 < (gains > rounding).sum() < _FEWEST_GAINS:
            found[name] = _TOO_FEW_DRAWS

    worth = {
        name: np.nan if isinstance(x, str) else x if x > rounding else 0.0
        for name, x in found.items()
    }
    ranked = sorted(options.unknowns, key=lambda name: -np.nan_to_num(worth[name], nan=-1))
    return Information(
        {name: worth[name] for name in [ALL, *ranked]},
        {name: x for name, x in found.items() if isinstance(x, str)},
        float(1 - possible.mean()),
    )


def _expected(
    statistics: Sequence[Statistic],
    limits: Sequence[float],
    outcomes: np.ndarray,
    x: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each option's losses, and whether it meets the constraints given x, or over all draws.

    A failed draw counts against its option, and an option is ruled out where it fails often.
    """
    finite = np.isfinite(outcomes)

    def seldom_fails(i: int) -> np.ndarray:
        failed = ~finite[:, i]
        if x is None or not failed.any():
            return np.asarray(failed.mean(1, keepdims=True) <= FAILED_SHARE_LIMIT)
        return conditional_probability(failed, x) <= FAILED_SHARE_LIMIT

    allowed = seldom_fails(0)
    signed = outcomes * np.array([statistic.sign for statistic in statistics])[:, None]
    worst = np.where(finite, signed, -np.inf).max(2, keepdims=True)
    signed = np.where(finite, signed, np.where(np.isfinite(worst), worst, 0))
    for i, (statistic, limit) in enumerate(zip(statistics[1:], limits, strict=True), 1):
        values, bound = signed[:, i], statistic.sign * limit
        if statistic.kind in ("chance", "quantile"):
            # A limit on a quantile is one on the chance of passing that limit.
            if statistic.kind == "chance":
                values, share = (values != 0) == (statistic.sign > 0), 1 - limit
            else:
                values, share = values > bound, statistic.share
            values |= ~finite[:, i]
            # A fitted probability is never quite 0.
            bound = max(1 - share if statistic.sign > 0 else share, 0.5 / values.shape[1])
        else:
            allowed = allowed & seldom_fails(i)
        overall = values.mean(1, keepdims=True)
        if statistic.kind == "worst":
            overall = statistic.sign * np.array([statistic.estimate(v)[:1] for v in outcomes[:, i]])
        # The plan meets the limit, though on these draws it may pass it by sampling error.
        bound = max(bound, overall[0, 0])
        given = conditional_probability if values.dtype == bool else conditional_mean
        allowed = allowed & ((overall if x is None else given(values, x)) <= bound)
    return signed[:, 0], allowed
