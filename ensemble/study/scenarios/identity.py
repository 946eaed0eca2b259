"""Decides which drawn numbers of interventions are the same unknown, and names their factors.

    one name                        the same unknown, or with another prior the same quantile
    no name, one prior              the same unknown, wherever it stands in the list
    the same twice in a scenario    two unknowns, which other scenarios match by likeness and date
    no name, different priors       the same quantile, if they fill the same template

A named intervention's unknown has a one-dimensional sequence of its own, so it moves no other draw.
The rest share one joint sequence with the parameters, in the order of their names.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import replace

from ensemble.dynamics.interventions import InterventionTemplate
from ensemble.study.cell_names import path_safe
from ensemble.study.scenarios.intervention import Intervention, Prior, assign_templates, pair_up

# These mark the parts of an unknown's name, as in size[old], R0.scale and R0@scenario.
_MARKS = re.compile(r"[.\[@]|^_")

# Each scenario's interventions, with the baseline first.
Plans = Mapping[str, Sequence[Intervention]]
# A drawn number: its scenario, its intervention's position there, and its key.
Number = tuple[str, int, str]
# A scenario may state one prior several times, and each copy is a separate unknown.
Copy = tuple[Prior, int]


def _stem(name: str | None) -> str:
    return _MARKS.sub(lambda mark: f"%{ord(mark[0]):02X}", path_safe(str(name)))


def named_factor(intervention: Intervention, key: str) -> str:
    return f"{_stem(intervention.name)}.{intervention.word_for(key)}"


def labels_of(plans: Plans) -> dict[str, list[str]]:
    """Return each intervention's label, by scenario: its name, or else R0, R0_2 and so on."""
    names = {_stem(one.name) for plan in plans.values() for one in plan if one.name is not None}
    labels: dict[str, list[str]] = {}
    for scenario, plan in plans.items():
        assigned = labels[scenario] = []
        for one in plan:
            stem = one.template.parameter
            numbered = (f"{stem}_{n}" if n > 1 else stem for n in itertools.count(1))
            free = (label for label in numbered if label not in names and label not in assigned)
            assigned.append(next(free) if one.name is None else _stem(one.name))
    return labels


def check_names(plans: Plans, fitted: Iterable[Intervention]) -> None:
    """Refuse a name that is used for two kinds of change, or for two priors in one scenario."""
    first = {one.name: (one.template, "in the fit") for one in fitted}
    for scenario, plan in plans.items():
        drawn: dict[tuple[str, str], Prior] = {}
        for one in plan:
            if one.name is None:
                continue
            template, where = first.setdefault(one.name, (one.template, f'in "{scenario}"'))
            if (template.parameter, template.action) != (
                one.template.parameter,
                one.template.action,
            ):
                raise (one.place / "name").error(
                    f'"{one.name}" {template.action}s {template.parameter} {where}, '
                    f"but {one.template.action}s {one.template.parameter} here",
                    "One name is one intervention. Give this one another.",
                )
            for prior in one.priors():
                if drawn.setdefault((one.name, prior.key), prior) != prior:
                    raise (one.place / "name").error(
                        f'this scenario draws "{one.word_for(prior.key)}" of "{one.name}" '
                        "in two ways",
                        "Give both the same distribution, or this one another name.",
                    )


def factors_of(plans: Plans, fitted: Mapping[str, str | None]) -> dict[Number, str]:
    """Name the factor of each drawn number: lockdown.scale, or R0.scale if it has no name.

    Args:
        fitted: The factors of a fit, each with the name of its intervention.
    """
    factors = _unnamed_factors(plans, set(fitted))
    owners = {**fitted, **dict.fromkeys(factors.values())}
    for scenario, plan in plans.items():
        for position, one in enumerate(plan):
            for prior in one.priors() if one.name is not None else ():
                factor = factors[scenario, position, prior.key] = named_factor(one, prior.key)
                if owners.get(factor, one.name) != one.name:
                    raise (one.place / "name").error(
                        f'"{factor}" is already the name of another unknown',
                        "Give this intervention a name that no parameter has.",
                    )
    return factors


def _unnamed_factors(plans: Plans, taken: Set[str]) -> dict[Number, str]:
    """Name the factor of each drawn number of the unnamed interventions.

    Unknowns that use the same template in different scenarios share a factor, and factors are
    numbered by template. An unknown whose template differs between scenarios takes the template
    from the baseline, or else from the first scenario that has the unknown.
    """
    baseline, *others = plans
    copies = _copies({name: plans[name] for name in [baseline, *sorted(others)]})
    users: dict[Copy, set[str]] = defaultdict(set)
    bringers = {}
    for (scenario, _, _), copy in copies.items():
        if not users[copy]:
            bringers[scenario] = plans[scenario]
        users[copy].add(scenario)
    template_indices = _template_indices(dict(sorted(plans.items())))
    if len({(copy, template_indices[number[:2]]) for number, copy in copies.items()}) > len(users):
        template_indices = _template_indices(bringers)

    seats: dict[Copy, tuple[int, str, int]] = {}
    occupied: dict[tuple[int, str, int], set[str]] = defaultdict(set)
    stems = {}
    for (scenario, position, key), copy in copies.items():
        if copy not in seats:
            row = ((template_indices[scenario, position], key, n) for n in itertools.count())
            seat = seats[copy] = next(free for free in row if not occupied[free] & users[copy])
            occupied[seat] |= users[copy]
            one = plans[scenario][position]
            stems[seat] = f"{one.template.parameter}.{one.word_for(key)}"
    names, taken = {}, set(taken)
    for seat, stem in sorted(stems.items()):
        numbered = (f"{stem}.{n}" if n > 1 else stem for n in itertools.count(1))
        names[seat] = next(free for free in numbered if free not in taken)
        taken.add(names[seat])
    return {number: names[seats[copy]] for number, copy in copies.items()}


def _copies(plans: Plans) -> dict[Number, Copy]:
    """Identify each drawn number as the nth copy of its prior.

    Copies are numbered as in the first scenario that has the most of them.
    """
    holders: dict[Prior, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    numbers = []
    for scenario, plan in plans.items():
        for position, one in enumerate(plan):
            for prior in one.priors() if one.name is None else ():
                holders[prior][scenario].append(position)
                numbers.append((scenario, position, prior.key))
    copies = {}
    for prior, positions in holders.items():
        lists = {name: [plans[name][i] for i in group] for name, group in positions.items()}
        fullest = max(lists.values(), key=len)
        for scenario, group in lists.items():
            for i, copy in pair_up(group, fullest).items():
                copies[scenario, positions[scenario][i], prior.key] = prior, copy
    return {number: copies[number] for number in numbers}


def _template_indices(plans: Plans) -> dict[tuple[str, int], int]:
    """Assign templates, skipping named and idle interventions so that they renumber no other."""
    templates: list[InterventionTemplate] = []
    template_indices: dict[tuple[str, int], int] = {}
    for scenario, plan in plans.items():
        held = {
            (scenario, position): replace(one.template, timed=False)
            for position, one in enumerate(plan)
            if one.name is None and not _is_idle(one)
        }
        template_indices.update(
            zip(held, assign_templates(templates, list(held.values())), strict=True)
        )
    return template_indices


def _is_idle(one: Intervention) -> bool:
    by_one = one.template.action == "scale" and one.numbers.get("size") == 1
    return (by_one or one.numbers.get("for_days") == 0) and not any(one.priors())
