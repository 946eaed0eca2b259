"""A queue in continuous time, to the order of RK4.

A stage holds the cohort that will leave in one later step. Over that step, with x from 0 to 1,

    leavers(x) = gradual + 3 tilt (2x - 1),

and the `punctual` leave at its end: they entered at one instant, as on day 0. `gradual` and `tilt`
are the first two Legendre moments of the cohort's entries, which leaves an error of order h^4.
Other ways out, and moves between strata, act alike on all three.

A fixed stay of k + f steps shifts a cohort's linear density by f. What then lies past the step's
end goes to the next stage, and each piece keeps its own two moments.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ensemble.dynamics.arithmetic import Value, add, at_least_zero, at_most, divide, where
from ensemble.dynamics.delays import moved_up


class Cohorts(NamedTuple):
    """The people in a queue, by the step in which they leave. That is each array's first axis."""

    gradual: Value
    tilt: Value
    punctual: Value

    @property
    def people(self) -> Value:
        return (self.gradual + self.punctual).sum(0)


class Tally(NamedTuple):
    """The variables of a queue that RK4 integrates within a step.

    `entered` and `tilt` are the two moments of the cohort that enters during the step.
    """

    people: Value
    cohorts: Cohorts
    entered: Value
    tilt: Value
    by_exit: list[Value]


class Shift(NamedTuple):
    """A stay that ends between steps: `early` and `late` are 1 at stages k and k + 1."""

    part: Value
    early: Value
    late: Value


def start_tally(cohorts: Cohorts, exits: int) -> Tally:
    nobody = jnp.zeros(cohorts.gradual.shape[1:])
    return Tally(cohorts.people, cohorts, nobody, nobody, [nobody] * exits)


def leavers(tally: Tally, x: Value) -> Value:
    """Return the rate of leaving, in people a step, at the fraction x of the step."""
    gradual = at_least_zero(tally.cohorts.gradual[0])
    return at_least_zero(
        gradual + 3 * _within_a_third(tally.cohorts.tilt[0], gradual) * (2 * x - 1)
    )


def _within_a_third(tilt: Value, people: Value) -> Value:
    """Beyond a third, fewer than nobody would leave at one end of the step."""
    return -at_most(-at_most(tilt, people / 3), people / 3)


def present(tally: Tally, leaving: Value) -> Value:
    """Return the queue's content, kept above 0 while anyone leaves so that care is defined."""
    return where(tally.people < 1e-12 * leaving, 1e-12 * leaving, tally.people)


def slope(
    tally: Tally,
    people: Value,
    by_other_ways: Callable[[Value], Value],
    newcomers: Value,
    by_exit: list[Value],
    x: Value,
) -> Tally:
    """Return the tally's derivative, per step, at the fraction x of the step.

    Args:
        by_other_ways: Given a part of the `people`, returns its change by the flows that do not
            wait for the stay to end.
        by_exit: The people whose stay ends, for each exit flow.
    """
    return Tally(
        by_other_ways(people) + newcomers - add(by_exit),
        jax.tree.map(by_other_ways, tally.cohorts),
        by_other_ways(tally.entered) + newcomers,
        by_other_ways(tally.tilt) + newcomers * (2 * x - 1),
        by_exit,
    )


def move_up(tally: Tally, entry: Value, shift: Shift | None) -> tuple[Cohorts, Value]:
    """The cohorts after a step, and those who leave at its end.

    The stages are scaled to the integrated total, so that nobody is lost. Where they are empty,
    the integrator's small remainder leaves too. It can be negative.
    """
    cohorts = tally.cohorts._replace(
        gradual=at_least_zero(tally.cohorts.gradual), punctual=at_least_zero(tally.cohorts.punctual)
    )
    entered = at_least_zero(tally.entered)
    tilt = _within_a_third(tally.tilt, entered)
    added = _shifted(entered, tilt, shift) if shift else (entered * entry, tilt * entry)
    moved = Cohorts(
        moved_up(cohorts.gradual) + added[0],
        moved_up(cohorts.tilt) + added[1],
        moved_up(cohorts.punctual),
    )
    held = moved.people + cohorts.punctual[0]
    occupied = (held > 0) & (tally.people > 0)
    scale = where(occupied, divide(tally.people, where(occupied, held, 1.0)), 0.0)
    leaving = where(occupied, scale * cohorts.punctual[0], tally.people)
    return Cohorts(*(part * scale for part in moved)), leaving


def _shifted(people: Value, tilt: Value, shift: Shift) -> tuple[Value, Value]:
    """Return what a cohort with these moments adds to each stage's `gradual` and `tilt`."""
    f, early, late = shift
    spread = f * (1 - f)
    past = f * people + 3 * spread * tilt
    tilt_past = spread * people + (1 - (1 - 2 * f) ** 3) / 2 * tilt
    return (
        (people - past) * early + past * late,
        (tilt - tilt_past + 2 * f * (people - past)) * early
        + (tilt_past + 2 * (f - 1) * past) * late,
    )


def join(cohorts: Cohorts, newcomers: Value, entry: Value) -> Cohorts:
    """Add people who enter at one instant. A negative number comes off the latest entrants."""
    arriving = at_least_zero(newcomers)
    return cohorts._replace(
        gradual=at_least_zero(cohorts.gradual + (newcomers - arriving) * entry),
        punctual=cohorts.punctual + arriving * entry,
    )
