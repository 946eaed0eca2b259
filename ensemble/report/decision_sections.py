"""The sections of a decision's report."""

import json
from collections.abc import Iterator
from functools import partial

import xarray as xr

from ensemble.report import decision_plots as plots
from ensemble.report.parts import Picture, ReportTable, Section
from ensemble.results.decision_tables import decision_tables, how_it_was_found


def decision_sections(result: xr.DataTree) -> Iterator[Section]:
    lead, *figures = json.loads(result.attrs["answer"])
    tables = {
        name: ReportTable(header, rows) for name, (header, rows) in decision_tables(result).items()
    }
    yield Section(
        "The plan",
        findings=[("The answer", lead)],
        text=[*figures, how_it_was_found(result)],
        caution="The plan is best for this goal if the model and the assumptions below hold.",
        tables=[tables["goal"]],
    )
    kept = result["bands"].attrs["draws"]
    yield Section(
        "Over time",
        text=[f"The median, and 95% of {kept:,} draws day by day."] * (kept > 1),
        pictures=[
            Picture(partial(plots.plan_beside_baseline, result, str(name)), f"Bands of {name}")
            for name in result["bands"].data_vars
        ],
    )
    if "trade_off" in tables:
        picture = Picture(partial(plots.trade_off, result), "The goal against the constraint")
        yield Section("The trade-off", pictures=[picture], tables=[tables["trade_off"]])
    if "ranking" in tables:
        text = (
            "Regret is how much worse a scenario does than the best one of the same draw, on "
            "average. Scenarios that miss a constraint do not compete with those that meet them."
        )
        yield Section("Scenarios ranked", text=[text], tables=[tables["ranking"]])
    if "information" in tables:
        text = (
            "How much better the goal would be, on average, if this were known before choosing "
            "among the scenarios. It is the most that finding it out can be worth."
        )
        yield Section("What is worth finding out", text=[text], tables=[tables["information"]])
