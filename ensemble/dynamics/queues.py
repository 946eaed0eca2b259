"""A queue in continuous time, to the order of RK4.

A stage holds the cohort that will leave in one later step. Over that step, with x from 0 to 1,

    leavers(x) = survival(x) (gradual + 3 tilt (2x - 1)),

and the `punctual` leave at its end: they entered at one instant, as on day 0. `gradual` and `tilt`
are the first two Legendre moments of the cohort's entries, which leaves an error of order h^4.
Other ways out take the same share of every stage, so one `survival` serves them all.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ensemble.dynamics.arithmetic import Value, add, at_least_zero, at_most, divide, where


class Cohorts(NamedTuple):
    """Each has a first axis of stages."""

    gradual: Value
    tilt: Value
    punctual: Value

    @property
    def people(self) -> Value:
        return (self.gradual + self.punctual).sum(0)


class Tally(NamedTuple):
    """What is integrated within a step. Entries count as they would have at its start."""

    people: Value
    survival: Value
    entered: Value
    tilt: Value
    by_exit: list[Value]


def start_tally(cohorts: Cohorts, exits: int) -> Tally:
    nobody = jnp.zeros(cohorts.gradual.shape[1:])
    return Tally(cohorts.people, nobody + 1, nobody, nobody, [nobody] * exits)


def leavers(cohorts: Cohorts, tally: Tally, x: Value) -> Value:
    """People a step."""
    return tally.survival * at_least_zero(cohorts.gradual[0] + 3 * cohorts.tilt[0] * (2 * x - 1))


def present(tally: Tally, leaving: Value) -> Value:
    """Above 0 while anyone leaves, so that the last of them still have a kind of care."""
    return where(tally.people < 1e-12 * leaving, 1e-12 * leaving, tally.people)


def slope(
    tally: Tally, people: Value, gained: Value, lost: Value, by_exit: list[Value], x: Value
) -> Tally:
    """`lost` are those who take another way out."""
    entered = divide(gained, tally.survival)
    return Tally(
        gained - lost - add(by_exit),
        -divide(lost, people) * tally.survival,
        entered,
        entered * (2 * x - 1),
        by_exit,
    )


def move_up(cohorts: Cohorts, tally: Tally, entry: Value) -> tuple[Cohorts, Value]:
    """The cohorts after a step, and those who leave at its end.

    The stages are scaled to the integrated total, so that nobody is lost. Where they are empty,
    the integrator's small remainder leaves too. It can be negative.
    """
    limit = tally.entered / 3  # Beyond it, fewer than nobody would leave at one end of the step.
    tilt = -at_most(-at_most(tally.tilt, limit), limit)
    moved = Cohorts(
        _shifted(cohorts.gradual) + tally.entered * entry,
        _shifted(cohorts.tilt) + tilt * entry,
        _shifted(cohorts.punctual),
    )
    held = moved.people + cohorts.punctual[0]
    occupied = (held > 0) & (tally.people > 0)
    scale = where(occupied, divide(tally.people, where(occupied, held, 1.0)), 0.0)
    leaving = where(occupied, scale * cohorts.punctual[0], tally.people)
    return Cohorts(*(part * scale for part in moved)), leaving


def join(cohorts: Cohorts, newcomers: Value, entry: Value) -> Cohorts:
    """Newcomers of one instant. A negative remainder comes off those who have just entered."""
    arriving = at_least_zero(newcomers)
    return cohorts._replace(
        gradual=at_least_zero(cohorts.gradual + (newcomers - arriving) * entry),
        punctual=cohorts.punctual + arriving * entry,
    )


def _shifted(stages: Value) -> Value:
    return jnp.concatenate([stages[1:], jnp.zeros_like(stages[:1])])
