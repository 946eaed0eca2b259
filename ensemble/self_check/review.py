"""All the checks of what a model means, for one study."""

from collections.abc import Iterator

import numpy as np

from ensemble.language.values import warning_at
from ensemble.self_check import added_strata, amounts, first_cases, ledger, supplies, totals
from ensemble.self_check.approximations import (
    coarse_chance,
    lengthened_stays,
    missed_peaks,
    rounded_stays,
)
from ensemble.self_check.budget import within_budget
from ensemble.self_check.contacts import contact_warnings, diluted_infections
from ensemble.self_check.twins import Twins
from ensemble.study.reproduction import stated_name, uncounted_infected, undelivered
from ensemble.study.study import Study
from ensemble.study.trial_parameters import trial_rates


@np.errstate(all="ignore")
def structure_warnings(study: Study, twins: Twins) -> list[str]:
    """Return the warnings about how the study sets up its model, whatever the draws."""
    if study.model.functions:
        return []
    trials = trial_rates(twins.study)
    sums: dict[str, str] = {}

    def wrong_sums() -> Iterator[str]:
        sums.update(totals.wrong_sums(twins, trials))
        yield from sums.values()

    checks = {
        "whether amounts are split over the strata": amounts.split_warnings(twins, trials),
        "whether outputs add up over the strata": wrong_sums(),
        "whether added strata change the totals": added_strata.changed_totals(twins, trials, sums),
        "whether ratios are averaged": totals.averaged_ratios(twins, trials),
        "whether all who leave are replaced": totals.partial_replacements(twins, trials),
        "whether flows share a supply": supplies.shared_supplies(twins, trials),
        "whether strata share their doses": supplies.doses_in_each_stratum(twins),
        "whether coverage forgets anyone": supplies.forgotten_coverage(twins),
    }
    return [
        *within_budget(checks),
        *supplies.repeated_amounts(study),
        *contact_warnings(study, trials),
        *diluted_infections(study, trials),
        *_uncounted(study),
        *_undelivered(study),
        *(first_cases.late_starts(study, twins) if study.layout.stochastic else ()),
    ]


@np.errstate(all="ignore")
def ledger_warnings(study: Study, twins: Twins) -> list[str]:
    """Return the warnings about what the step clips, rounds or drops in the trial draws."""
    if study.model.functions:
        return []
    checks = {
        "whether clipped values matter": ledger.clipped(twins),
        "whether flows overdraw": ledger.overdrawn(twins),
        "whether peaks are missed": missed_peaks(twins, study.model.steps_per_day),
        "whether stays may be rounded to whole days": rounded_stays(twins),
        "whether stays are lengthened": lengthened_stays(twins),
    }
    if study.layout.stochastic:
        checks["whether the step is short enough for chance"] = coarse_chance(twins)
    return list(within_budget(checks))


def _undelivered(study: Study) -> Iterator[str]:
    if not (found := undelivered(study)):
        return
    name, (stated, delivered, quantile) = str(stated_name(study)), found
    where = f" and each unknown at its {quantile:.0%} quantile" if quantile != 0.5 else ""
    factor = ""
    if 0 < delivered < np.inf:
        factor = f" Here the rate of infection needs multiplying by {stated / delivered:.3g}."
    if study.model.exponential:
        factor += (
            " Exponential transition probabilities lengthen each stage of a stay by about half a "
            'step, so first try a shorter "step". Otherwise,'
        )
    yield warning_at(
        study.scenarios[0].places.get(name, study.model.place / "parameters" / name),
        f"With {name} = {stated:.3g}{where}, the model delivers a reproduction number of "
        f"{delivered:.3g}.{factor} {name} must be divided by dominant(D), where D is all the days "
        "for which a case infects, each times its weight, after deaths, moves and any other way "
        f"out. If {name} is meant to leave those out, give it another name.",
    )


def _uncounted(study: Study) -> Iterator[str]:
    if names := " and ".join(uncounted_infected(study)):
        yield warning_at(
            study.model.place / "populations",
            f"The newly infected go to {names}, which is in no population, so N and mix() take "
            "them for dead. Add it to the population that they come from.",
        )
