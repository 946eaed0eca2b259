"""When an event happens. One that falls between two days happens on the later."""

from ensemble.dynamics.arithmetic import FUNCTIONS, Value, at_least_zero, at_most, divide, where
from ensemble.dynamics.flows import rate_of
from ensemble.dynamics.scope import Scope
from ensemble.language.model import Flow


def share_moving(scope: Scope, event: Flow, day: Value) -> Value:
    """Return the share that an event moves on this day."""
    when = event.schedule
    assert when
    days = [scope.value(expression) for expression in when.days]
    due: Value = False
    if when.every:
        every = scope.value(when.every)
        latest = days[0] + every * FUNCTIONS["floor"](divide(day - days[0], every))
        due = (day >= days[0]) & (day - 1 < latest)
        due = due & (latest < scope.value(when.until)) if when.until else due
    else:
        for own in days:
            due = due | ((day - 1 < own) & (own <= day))
    return at_most(where(due, at_least_zero(rate_of(scope, event)), 0.0), 1.0)
