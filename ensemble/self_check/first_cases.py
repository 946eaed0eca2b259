"""A twin for the first cases of a stochastic study, which start at a random stage of a chain."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ensemble.dynamics.rates import Rates
from ensemble.execution.simulator import work_per_run
from ensemble.language.outbreak import DIED_OUT
from ensemble.language.values import warning_at
from ensemble.results.measurement import Variable
from ensemble.self_check.reruns import TrialDraws
from ensemble.self_check.twins import Twins, with_model
from ensemble.study.reproduction import infection_of
from ensemble.study.study import Study
from ensemble.study.trial_parameters import on_day_zero

# From more first cases an outbreak hardly dies out, however they start.
_FEW = 20
_DRAWS, _MOST_WORK = (128, 1024), 1e8
_STANDARD_ERRORS = 3


def late_starts(study: Study, twins: Twins) -> Iterator[str]:
    """Warn if the first cases of the stochastic `study` die out more often for starting late."""
    model = study.model
    chains = [
        name
        for name, dwell in model.dwells.items()
        if dwell.kind == "erlang" and dwell.start is None and study.layout.stages[name] > 1
    ]
    if not chains or DIED_OUT not in model.derived:
        return
    infected = [x for x in infection_of(study, arrivals=True).infected if x in model.compartments]
    starts = [
        Rates(study.layout, on_day_zero(study, i)[0]).start for i in range(len(study.scenarios))
    ]
    cases = [sum(start[name].sum() for name in infected) or np.inf for start in starts]
    scenario = int(np.argmin(cases))
    chains = [name for name in chains if name in infected and starts[scenario][name].any()]
    if not chains or cases[scenario] > _FEW:
        return
    fresh = {
        name: replace(c, dwell=replace(c.dwell, start="fresh")) if c.dwell and name in chains else c
        for name, c in model.compartments.items()
    }
    count, (values, _, corners) = (
        int(np.clip(_MOST_WORK / work_per_run(study), *_DRAWS)),
        twins.draws,
    )
    draws = TrialDraws({name: np.resize(x[corners:], count) for name, x in values.items()}, count)

    def died_out(variant: Study) -> float:
        ends = replace(
            variant, seed=0, scenarios=(study.scenarios[scenario],), record_every_days=study.days
        )
        # Their number of draws has kept these runs short already.
        run = twins.run(ends, [Variable(DIED_OUT, DIED_OUT)], draws, is_needed=True)
        return float(np.nanmean(run.curves[DIED_OUT][..., -1]))

    spread, together = (
        died_out(study),
        died_out(with_model(study, replace(model, compartments=fresh))),
    )
    error = np.sqrt(sum(p * (1 - p) for p in (spread, together)) / count)
    if abs(spread - together) > max(0.02, _STANDARD_ERRORS * error):
        yield warning_at(
            model.dwells[chains[0]].place,
            f"The first cases start at a random stage of their stay in {' and '.join(chains)}. In "
            f"trial runs, the outbreak dies out in {spread:.0%} of draws, but in {together:.0%} if "
            'they have just entered. Add "start: fresh" beside "order" for that, or '
            '"start: spread" to keep them as they are.',
        )
