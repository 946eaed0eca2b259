"""Checks that a study on a stochastic fit's draws does go on from the states that the fit found."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ensemble.execution.simulator import ComputeSettings
from ensemble.results.measurement import Variable
from ensemble.self_check.reruns import TrialDraws, new_kernel, rerun
from ensemble.study.probing import trial_draws
from ensemble.study.study import FIT_DRAW, Study

_DRAWS = 64
_RESTART = 'For new outbreaks with the fitted values, add "restart: true" to "draws_from".'


def strayed_courses(study: Study) -> Iterator[str]:
    """Run a few draws to the fit's last report, and compare their states with the fit's.

    Warn of each scenario that differs by then, and refuse the study if all do.
    """
    if not (courses := study.courses):
        return
    day, place = courses.last_day, study.place / "draws_from"
    names = [name for name in courses.states if name in study.model.compartments]
    past = replace(study, days=max(1, day), record_every_days=1)
    compute = ComputeSettings(precision="float64", device="cpu")
    draws = TrialDraws(*trial_draws(study, _DRAWS))
    curves = rerun(new_kernel(past, [Variable(x, x) for x in names], compute, ()), draws).curves
    rows = draws.values[FIT_DRAW.name].astype(int)
    follows = np.full((len(study.scenarios), draws.size), bool(names))
    for name in names:
        follows &= curves[name][:, :, day] == courses.states[name][rows]
    when = f"day {day}, the fit's last report"
    # A decision may reach into the past at one end of its range.
    if not (follows.any() if study.decisions else follows.all(1).any()):
        raise place.error(
            f"this study differs from its fit before {when}, so it cannot go on from there",
            f"Keep the fit's model, step, values and interventions, and begin any change on day "
            f"{day} or later. {_RESTART}",
        )
    for scenario, own in zip(study.scenarios, follows, strict=True):
        if not own.all():
            yield (
                f'"{scenario.name}" changes the outbreak before {when}, so its past is not the one '
                f'that was observed. For a measure from today, use "from_day: {day}" or later.'
            )
