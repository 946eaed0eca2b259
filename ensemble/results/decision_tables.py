"""A decision's figures as text, for the terminal and the report alike."""

from collections.abc import Iterator
from typing import Any

import xarray as xr

from ensemble.results.wording import plain_number, plain_probability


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


def decision_tables(result: xr.DataTree) -> dict[str, tuple[list[str], list[list[str]]]]:
    """The header and the rows of each table that this result has."""
    tables = {}
    tables["goal"] = (
        ["Figure", "Aim", "In the search", "Judged", "Verdict"],
        [
            [
                row["statistic"],
                f"{row['aim']} {plain_number(row['limit'], 4)}" if row["verdict"] else row["aim"],
                plain_number(row["search"], 4),
                _with_error(row["estimate"], row["mcse"]),
                row["verdict"],
            ]
            for row in _rows(result, "goal", "term")
        ],
    )
    if "trade_off" in result.children:
        trade_off = result["trade_off"].dataset
        names = trade_off["decision"].values.tolist() if "decision" in trade_off.coords else []
        tables["trade_off"] = (
            ["Limit", "Scenario", *names, "Goal", "Constraint", "Verdict"],
            [
                [
                    plain_number(row["level"], 4),
                    row["scenario"],
                    *(plain_number(value, 5) for value in row.get("value", [])),
                    _with_error(row["goal"], row["goal_mcse"]),
                    _with_error(row["constraint"], row["constraint_mcse"]),
                    row["verdict"] if row["feasible"] else "no plan meets it",
                ]
                for row in _rows(result, "trade_off", "level")
            ],
        )
    if "ranking" in result.children:
        constrained = result["goal"].sizes["term"] > 1
        tables["ranking"] = (
            ["Scenario", "Goal", "Chance of being best", "Regret", *["Constraints"] * constrained],
            [
                [
                    row["scenario"],
                    _with_error(row["goal"], row["goal_mcse"]),
                    plain_probability(row["chance_best"]),
                    _with_error(row["regret"], row["regret_mcse"]),
                    *[row["verdict"]] * constrained,
                ]
                for row in _rows(result, "ranking", "scenario")
            ],
        )
    if "information" in result.children:
        rows = _rows(result, "information", "unknown")
        tables["information"] = (
            ["Unknown", "Value of knowing it"],
            [[row["unknown"], plain_number(row["value"])] for row in rows],
        )
    return tables


def _rows(result: xr.DataTree, group: str, dim: str) -> Iterator[dict[str, Any]]:
    table = result[group].to_dataset()
    columns = {str(name): table[name].values.tolist() for name in [dim, *table.data_vars]}
    return (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))


def _with_error(value: float, error: float) -> str:
    return plain_number(value, 4) + (f" \u00b1 {plain_number(error, 2)}" if error > 0 else "")
