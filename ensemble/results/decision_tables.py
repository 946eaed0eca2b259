"""A decision's figures as text, for the terminal and the report alike."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import xarray as xr

from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import plain_estimate, plain_number, plain_probability, sentence

#: A header and rows.
Table = tuple[list[str], list[list[str]]]
_CHANCE = "the chance of "
_COMPARISONS = {">=": "at least", "<=": "at most", "==": "equal to", ">": "above", "<": "below"}


def how_it_was_found(result: xr.DataTree) -> str:
    facts = result.attrs
    if not facts["method"] and facts["draws"] == 1:
        return "Each scenario ran once. Nothing in this study is uncertain."
    if not facts["method"]:
        return f"The scenarios ran on the same {facts['draws']:,} draws."
    tried = f"{facts['plans_tried']:,} plans were tried by {facts['method']}"
    if facts["draws"] == 1:
        return f"{tried}. Nothing in this study is uncertain."
    return (
        f"{tried} on {facts['search_draws']:,} draws. The figures are from {facts['draws']:,} "
        "fresh ones, \u00b1 one standard (Monte Carlo) error."
    )


def statistic_in_words(statistic: str, words: Vocabulary) -> str:
    """Put a stored statistic, such as "the mean of dead_final", into the model's labels."""
    kind, expression = re.split(r"(?<= of )(?!the worst)", statistic, maxsplit=1)
    text = words(expression).replace(", at the peak", " at the peak")
    if not statistic.startswith(_CHANCE):
        return kind + text
    if text.endswith(": share of draws"):
        text = "there are " * text.startswith("more ") + text.removesuffix(": share of draws")
    for sign, verb in _COMPARISONS.items():
        text = re.sub(rf"\s*{sign}\s*", f" is {verb} ", text)
    return f"the chance that {text}"


def figure_in_words(statistic: str, value: float, error: float = 0, with_error: bool = True) -> str:
    """Round a figure of a statistic to what its error allows. A chance is in percent."""
    if math.isnan(value):
        return "-"
    scale, unit = (100, "%") if statistic.startswith(_CHANCE) else (1, "")
    text = plain_estimate(scale * value, scale * error, 4) + unit
    return text + f" \u00b1 {plain_number(scale * error, 2)}{unit}" * (with_error and error > 0)


def information_in_words(result: xr.DataTree) -> list[str]:
    """Say what the values of information are, and why any is missing."""
    goal = statistic_in_words(result["goal"].dataset["statistic"].values[0], Vocabulary.of(result))
    meaning = (
        f"The value of knowing something is how much better {goal} would be, on average, if the "
        "plan could be chosen after learning it."
    )
    if "notes" in (facts := result["information"].attrs):
        return [meaning, *json.loads(facts["notes"])]
    older = "This result is of an older release, which left out limits and decided numbers here."
    is_too_low = result["goal"].sizes["term"] > 1 or "decision" in result.children
    return [meaning, *[f"{older} So the values may be too low."] * is_too_low]


def decision_tables(result: xr.DataTree) -> dict[str, Table]:
    """The header and the rows of each table that this result has."""
    words = Vocabulary.of(result)
    makers = {
        "goal": _goal,
        "trade_off": _trade_off,
        "ranking": _ranking,
        "information": _information,
    }
    return {name: make(result, words) for name, make in makers.items() if name in result.children}


def _goal(result: xr.DataTree, words: Vocabulary) -> Table:
    columns: dict[str, list[str]] = defaultdict(list)
    for row in _rows(result, "goal", "term"):
        figure = partial(figure_in_words, row["statistic"])
        columns["Figure"].append(sentence(statistic_in_words(row["statistic"], words)))
        columns["Aim"].append(f"{row['aim']} {figure(row['limit'])}".removesuffix(" -"))
        columns["With the plan"].append(figure(row["estimate"], row["mcse"]))
        if "baseline" in row:
            beside = sentence(result["goal"].attrs["beside"])
            columns[beside].append(figure(row["baseline"], row["baseline_mcse"]))
        if result.attrs["method"]:
            columns["In the search"].append(figure(row["search"], row["mcse"], False))
        if result["goal"].sizes["term"] > 1:
            columns["Verdict"].append(row["verdict"])
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def _trade_off(result: xr.DataTree, words: Vocabulary) -> Table:
    table, goal = result["trade_off"].dataset, result["goal"].dataset["statistic"].values[0]
    names = table["decision"].values.tolist() if "decision" in table.coords else []
    constraint, competing = table.attrs["constraint"], "ranking" in result.children
    figures = [
        *map(words, names),
        *(statistic_in_words(x, words) for x in (goal, constraint)),
    ]
    return ["Limit", *["Scenario"] * competing, *map(sentence, figures), "Verdict"], [
        [
            figure_in_words(constraint, row["level"]),
            *[row["scenario"]] * competing,
            *(plain_number(value, 4) for value in row.get("value", [])),
            figure_in_words(goal, row["goal"], row["goal_mcse"]),
            figure_in_words(constraint, row["constraint"], row["constraint_mcse"]),
            row["verdict"] if row["feasible"] else "no plan meets it",
        ]
        for row in _rows(result, "trade_off", "level")
    ]


def _ranking(result: xr.DataTree, words: Vocabulary) -> Table:
    goal, *limited = result["goal"].dataset["statistic"].values.tolist()
    header = ["Scenario", sentence(statistic_in_words(goal, words)), "Chance of being best"]
    return [*header, "Regret", *["Constraints"] * bool(limited)], [
        [
            row["scenario"],
            figure_in_words(goal, row["goal"], row["goal_mcse"]),
            plain_probability(row["chance_best"]),
            figure_in_words(goal, row["regret"], row["regret_mcse"]),
            *[row["verdict"]] * bool(limited),
        ]
        for row in _rows(result, "ranking", "scenario")
    ]


def _information(result: xr.DataTree, words: Vocabulary) -> Table:
    goal = result["goal"].dataset["statistic"].values[0]
    scale, unit = (100, " points") if goal.startswith(_CHANCE) else (1, "")
    return ["Unknown", "Value of knowing it"], [
        [
            words(row["unknown"]) if i else "all the unknowns",
            "cannot be worked out"
            if math.isnan(row["value"])
            else plain_number(scale * row["value"], 2) + unit,
        ]
        for i, row in enumerate(_rows(result, "information", "unknown"))
    ]


def _rows(result: xr.DataTree, group: str, dim: str) -> Iterator[dict[str, Any]]:
    table = result[group].to_dataset()
    columns = {str(name): table[name].values.tolist() for name in [dim, *table.data_vars]}
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
