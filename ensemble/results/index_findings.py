"""What a sensitivity analysis found, in sentences for the report and the terminal."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.results.indices import SHARES, indices_of, leading_indices, ranking_of
from ensemble.results.wording import plain_number

_MOST_FINDINGS, _MOST_BENEFITS = 3, 4


class Case(NamedTuple):
    """One target in one scenario. `title` names both in the model's words."""

    scenario: str
    target: str
    title: str
    #: Whether the target is a change against the baseline.
    is_benefit: bool


def cases(result: xr.DataTree, index: str) -> list[Case]:
    """Return each target in its first scenario, and each change in all, the most important first.

    A scenario counts if the index is defined in it, or if a caveat says why it is not.
    """
    indices = indices_of(result)
    caveats, scenarios = _caveats(result, index), indices["scenario"].values.tolist()
    defined = indices[index].notnull().any(["parameter", "statistic"])
    found = []
    for target, name in zip(indices["target"].values, indices["target_name"].values, strict=True):
        has_index = defined.sel(target=target).values
        shown = [s for s, has in zip(scenarios, has_index, strict=True) if has]
        explained = [s for s in scenarios if target in caveats.get(s, {}) and s not in shown]
        is_benefit = "change(" in target.replace(" ", "")
        for scenario in (shown + explained)[: None if is_benefit else 1]:
            where = f', {"with" if is_benefit else "in"} "{scenario}"' * (len(scenarios) > 1)
            found.append(Case(scenario, str(target), f"{name}{where}", is_benefit))
    return found


def headline_cases(result: xr.DataTree) -> list[Case]:
    """Return the cases that lead: the first few outcomes, and the first few benefits."""
    every = cases(result, leading_indices(indices_of(result))[0])
    benefits = [case for case in every if case.is_benefit][:_MOST_BENEFITS]
    others = [case for case in every if not case.is_benefit]
    others.sort(key=lambda case: case.target.endswith("_peak_day"))  # How many comes before when.
    chosen = benefits + others[: max(1, _MOST_FINDINGS - len(benefits))]
    return [case for case in every if case in chosen]


def findings(result: xr.DataTree) -> Iterator[tuple[str, str]]:
    """Yield (subject, statement) for each headline case: what matters most, and how surely."""
    indices = indices_of(result)
    index = leading_indices(indices)[0]
    for case in headline_cases(result):
        ranking = ranking_of(indices, (index,), case.scenario, case.target)
        names = ranking["parameter_name"].values.tolist()
        caveat = _caveats(result, index).get(case.scenario, {}).get(case.target, "")
        figures = ranking[index].transpose("parameter", "statistic").values
        statement = _statement(index, names, figures) if names else "there is nothing to rank."
        if index in ("prcc", "elasticity") and names and ".scale" in ranking["parameter"].item(0):
            statement += " A multiplier of 0.7 is a cut of 30%."
        yield case.title[:1].upper() + case.title[1:], f"{statement} {caveat}".strip()


def _caveats(result: xr.DataTree, index: str) -> dict[str, dict[str, str]]:
    return dict(json.loads(result.attrs.get("caveats", "{}")).get(index, {}))


def _statement(index: str, names: list[str], figures: np.ndarray) -> str:
    """Describe the leading unknowns, given their figures as (unknown, statistic)."""
    size, low, high = figures[0]
    if index in SHARES and low <= 0 and high >= 1:
        return "the draws do not show which unknown matters most."
    if index in ("S1", "prcc") and low <= 0 <= high:
        return f"no unknown stands out. The first is {names[0]}: {_effect(index, *figures[0])}."
    if not size:
        return "no unknown moved it."
    first = _effect(index, *figures[0])
    if len(names) == 1:
        return f"{names[0]} is the only unknown: {first}."
    if index == "prcc" and (figures[1:, 1] * figures[1:, 2] <= 0).all():
        return f"{names[0]} matters most: {first}. No other unknown shows an effect."
    second = f"{names[1]}, with {_figure(index, figures[1, 0])}"
    if np.abs(figures[1, 1:]).max() >= min(abs(low), abs(high)):
        return f"{names[0]} comes first: {first}. The draws cannot tell it apart from {second}."
    return f"{names[0]} matters most: {first}. Next is {second}."


def _figure(index: str, value: float) -> str:
    if index in SHARES:
        return f"{min(value, 1):.0%}" if value >= 0.005 else "under 1%"
    return plain_number(value, 2 + (index == "mu_star")) + "%" * (index == "elasticity")


def _effect(index: str, size: float, low: float, high: float) -> str:
    if index == "elasticity":  # The sentence gives the sign.
        low, high = sorted(np.sign(size) * np.array([low, high]))
    figure = _figure(index, abs(size) if index == "elasticity" else size)
    ends = [_figure(index, x).replace("under 1%", "0%") for x in (low, high)]
    figure += f" ({ends[0]} to {ends[1]})" * (ends[0] != ends[1])
    return {
        "S1": f"knowing it would remove {figure} of the uncertainty",
        "ST": f"it has a part in {figure} of the uncertainty",
        "shapley": f"it accounts for {figure} of the uncertainty",
        "dgsm_bound": f"it has a part in at most {figure} of the uncertainty",
        "mu_star": f"across its range, it moves the outcome by about {figure}",
        "prcc": f"the outcome {'rises' if size > 0 else 'falls'} as it rises, with a rank "
        f"correlation of {figure}",
        "elasticity": f"1% more of it makes the outcome {figure} "
        f"{'larger' if size > 0 else 'smaller'}",
    }[index]
