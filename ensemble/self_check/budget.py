"""The work that the self-check may do, counted in updates of one value of state.

It is not counted in seconds, so the same study gets the same step and warnings on any machine.
"""

from collections.abc import Iterator, Mapping

from ensemble.execution.simulator import cost_per_run
from ensemble.results.accuracy import OverBudgetError
from ensemble.study.study import Study

#: A few seconds of one core.
_WORK = 4e9
#: A large model may instead take the work of this many of its draws.
_DRAWS = 512
# Tracing and compiling a kernel take about as long as this much work.
_WORK_OF_COMPILING = 2e8
# The draws that a kernel runs for the price of one.
_LANES = 8


def work_of(study: Study, draws: int) -> float:
    return cost_per_run(study) * max(draws * len(study.scenarios), _LANES)


class Budget:
    def __init__(self, study: Study) -> None:
        self._left = max(_WORK, work_of(study, _DRAWS))

    def spend(self, study: Study, draws: int, is_needed: bool = False) -> None:
        """Pay for a rerun. Raise OverBudgetError if too little is left, unless it `is_needed`."""
        work = _WORK_OF_COMPILING + work_of(study, draws)
        if work > self._left and not is_needed:
            raise OverBudgetError
        self._left -= work


def within_budget(checks: Mapping[str, Iterator[str]]) -> Iterator[str]:
    """Yield the warnings of each check, and then one that names the subjects cut short."""
    unchecked = []
    for subject, warnings in checks.items():
        try:
            yield from warnings
        except OverBudgetError:
            unchecked.append(subject)
    if unchecked:
        yield (
            f"The self-check used up its budget of work, and did not check {'; '.join(unchecked)}. "
            'To check that, try "ensemble check" on the study with fewer days or scenarios.'
        )
