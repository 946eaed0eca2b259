"""All the checks of what a model means, for one study."""

from collections.abc import Iterator

import numpy as np

from ensemble.language.values import warning_at
from ensemble.self_check import added_strata, amounts, first_cases, ledger, supplies, totals
from ensemble.self_check.contacts import contact_warnings
from ensemble.self_check.twins import Twins
from ensemble.study.reproduction import stated_name, undelivered
from ensemble.study.study import Study
from ensemble.study.trial_parameters import trial_rates


@np.errstate(all="ignore")
def structure_warnings(study: Study, twins: Twins) -> list[str]:
    """What is wrong with the model as the study has set it up, whatever the draws."""
    if study.model.functions:
        return []
    trials = trial_rates(twins.study)
    sums = totals.wrong_sums(twins, trials)
    return [
        *amounts.split_amounts(twins, trials),
        *added_strata.changed_totals(twins, trials, set(sums)),
        *sums.values(),
        *totals.averaged_ratios(twins, trials),
        *totals.partial_replacements(twins, trials),
        *supplies.shared_supplies(twins, trials),
        *supplies.forgotten_coverage(twins),
        *contact_warnings(study, trials),
        *_undelivered(study),
        *(first_cases.late_starts(study, twins) if study.layout.stochastic else ()),
    ]


@np.errstate(all="ignore")
def ledger_warnings(study: Study, twins: Twins) -> list[str]:
    """What the step clips, rounds or drops in the trial draws, if an output moves because of it."""
    if study.model.functions:
        return []
    return [
        *ledger.clipped(twins),
        *ledger.missed_peaks(twins, study.model.steps_per_day),
        *ledger.rounded_stays(twins),
        *(ledger.coarse_chance(twins) if study.layout.stochastic else ()),
    ]


def _undelivered(study: Study) -> Iterator[str]:
    if figures := undelivered(study):
        name = str(stated_name(study))
        yield warning_at(
            study.scenarios[0].places.get(name, study.model.place / "parameters" / name),
            f"With {name} = {figures[0]:.3g}, the model delivers a reproduction number of "
            f"{figures[1]:.3g}. Divide {name} by dominant(D), where D is all the days for which a "
            "case infects, each times its weight, and shortened by any other way out. If it is "
            "meant to leave something out, such as isolation, give it another name.",
        )
