"""The hidden courses of an outbreak that a particle filter found, and how a run retraces one.

Random numbers are a function of their address, so a course is known by the particle that it passed
through in each step of the filter. A run with those particles' numbers repeats it, state for state.
"""

from dataclasses import dataclass

import numpy as np

from ensemble.dynamics.arithmetic import Value, call
from ensemble.dynamics.chance import RandomKey
from ensemble.dynamics.series import look_up


@dataclass(frozen=True, eq=False)
class Courses:
    """One course for each of a fit's draws.

    Attributes:
        seeds: The seed of the filter that found each.
        particles: As (draw, step). Step 0 makes the initial state, and each other runs `step_days`.
        last_day: The day of the last report, on which the courses end.
        states: The people in each compartment on that day, by draw.
    """

    seeds: np.ndarray
    particles: np.ndarray
    step_days: int
    last_day: int
    states: dict[str, np.ndarray]

    def retracing(self, draw: Value, afterwards: RandomKey) -> RandomKey:
        """Return a key that follows this draw's course to its end, and then goes its own way."""
        seed, first = look_up(self.seeds, draw), draw * self.particles.shape[1]

        def inherited(day: Value) -> tuple[Value, Value, Value]:
            step = call("floor", (day + 0.5) / self.step_days) + 1
            return day < self.last_day, seed, look_up(self.particles.ravel(), first + step)

        return afterwards._replace(inherited=inherited)
