"""Gives posterior draws to a study's interventions that repeat an intervention of its fit."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ensemble.study.scenarios.identity import Plans
from ensemble.study.scenarios.intervention import Intervention, Prior, pair_up
from ensemble.study.study import Unknown


@dataclass(eq=False)
class Fitted:
    """An intervention of a fit, and how a study that uses the fit's draws has matched it.

    Args:
        stated: The intervention as the fit's study wrote it.
        drawn: The unknown that holds the posterior draws of each fitted number, by key.
        repeated: Whether any scenario of the study repeats it.
    """

    stated: Intervention
    drawn: dict[str, Unknown]
    repeated: bool = False
    warnings: list[str] = field(default_factory=list)

    def has(self, prior: Prior) -> bool:
        return prior.key in self.drawn and prior in self.stated.priors()

    def shares_a_name(self, one: Intervention) -> bool:
        return one.name is not None and one.name == self.stated.name


# Maps an intervention's position and a number's key to the fitted intervention that supplies it.
Sources = dict[tuple[int, str], Fitted]


def with_fitted_values(plans: Plans, fitted: Sequence[Fitted]) -> Plans:
    """Return the interventions with posterior draws wherever they restate the fit's prior."""
    if not fitted:
        return plans
    sources = {scenario: _match_unnamed(plan, fitted, scenario) for scenario, plan in plans.items()}
    claimed = {other for matches in sources.values() for other in matches.values()}
    by_name = _match_named(plans, fitted, claimed)
    changed = {}
    for scenario, plan in plans.items():
        matches = sources[scenario] | {
            (i, prior.key): by_name[one.name, prior]
            for i, one in enumerate(plan)
            for prior in one.priors()
            if one.name is not None and (one.name, prior) in by_name
        }
        numbers = [dict(one.numbers) for one in plan]
        for (i, key), other in matches.items():
            numbers[i][key] = other.drawn[key]
        changed[scenario] = [one._replace(numbers=n) for one, n in zip(plan, numbers, strict=True)]
        for other in fitted:
            other.repeated |= other in matches.values() or any(
                one.statement == other.stated.statement or other.shares_a_name(one) for one in plan
            )
        _warn_of_priors(changed[scenario], fitted, scenario)
    return changed


def _match_unnamed(
    plan: Sequence[Intervention], fitted: Sequence[Fitted], scenario: str
) -> Sources:
    """Match a scenario's unnamed interventions to the fit's, and warn of ambiguous matches."""
    free = [other for other in fitted if not any(other.shares_a_name(one) for one in plan)]
    unnamed = {i: one for i, one in enumerate(plan) if one.name is None}
    sources = _match_by_prior(unnamed, free)
    for (i, key), other in sources.items():
        prior = next(prior for prior in plan[i].priors() if prior.key == key)
        rivals = {rival.drawn[key] for rival in free if rival.has(prior)}
        rivals -= {
            source.drawn[key]
            for (j, source_key), source in sources.items()
            if source_key == key and plan[j].statement == source.stated.statement
        }
        if len(rivals) > 1 and other.drawn[key] in rivals:
            other.warnings.append(
                f'In "{scenario}", {_title(plan[i])} could be several of the fit\'s. It takes '
                f"{other.drawn[key].name}, from the most alike. To choose, name them in the fit."
            )
    return sources


def _match_named(
    plans: Plans, fitted: Sequence[Fitted], claimed: set[Fitted]
) -> dict[tuple[str | None, Prior], Fitted]:
    """Match named interventions to the fit's.

    If the fit lacks the name, an unnamed and unclaimed intervention of the fit may match instead.
    """
    matches: dict[tuple[str | None, Prior], Fitted] = {
        (other.stated.name, prior): other
        for other in fitted
        for prior in other.stated.priors()
        if other.stated.name is not None and other.has(prior)
    }
    known = {None, *(other.stated.name for other in fitted)}
    new: dict[str | None, Intervention] = {}
    for plan in plans.values():
        for one in plan:
            if one.name not in known:
                new.setdefault(one.name, one)
    firsts = dict(enumerate(new.values()))
    free = [other for other in fitted if other.stated.name is None and other not in claimed]
    for (i, key), other in _match_by_prior(firsts, free).items():
        one = firsts[i]
        matches |= {(one.name, prior): other for prior in one.priors() if prior.key == key}
        if one.statement != other.stated.statement:
            other.warnings.append(
                f'The fit has no intervention named "{one.name}". It takes the fitted '
                f"{other.drawn[key].name}, which had the same distribution."
            )
    return matches


def _match_by_prior(plan: Mapping[int, Intervention], fitted: Sequence[Fitted]) -> Sources:
    holders = defaultdict(list)
    for position, one in plan.items():
        for prior in one.priors():
            holders[prior].append(position)
    sources: Sources = {}
    for prior, positions in holders.items():
        others = [other for other in fitted if other.has(prior)]
        pairs = pair_up([plan[i] for i in positions], [o.stated for o in others], nearest=True)
        sources |= {(positions[i], prior.key): others[j] for i, j in pairs.items()}
    return sources


def _warn_of_priors(plan: Sequence[Intervention], fitted: Sequence[Fitted], scenario: str) -> None:
    """Warn of each number that is drawn from its prior, but may be meant as a fitted one."""
    used = {value for one in plan for value in one.numbers.values()}
    for one in plan:
        for prior in one.priors():
            for other in fitted:
                unknown = other.drawn.get(prior.key)
                if not unknown or other.stated.template.parameter != prior.parameter:
                    continue
                if unknown not in used or other.has(prior) or other.shares_a_name(one):
                    name = other.stated.name
                    other.warnings.append(
                        f'In "{scenario}", "{one.word_for(prior.key)}" of {_title(one)} is drawn '
                        f"from its prior, not from the fit. {unknown.name} goes to "
                        + (f'those named "{name}"' if name else "one intervention of a scenario")
                        + f' with "{other.stated.word_for(prior.key)}" written as in the fit.'
                    )
                    break


def _title(one: Intervention) -> str:
    if one.name is not None:
        return f'"{one.name}"'
    return f"intervention {int(one.place.keys[-1]) + 1} (on {one.template.parameter})"
