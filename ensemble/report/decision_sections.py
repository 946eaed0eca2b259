"""The sections of a decision's report."""

import json
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import xarray as xr

from ensemble.report import decision_plots as plots
from ensemble.report.parts import Picture, ReportTable, Section
from ensemble.results.decision_tables import decision_tables, how_it_was_found, information_in_words
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import WHAT_A_DRAW_IS, sentence


def decision_sections(result: xr.DataTree) -> Iterator[Section]:
    lead, *figures = json.loads(result.attrs["answer"])
    words = Vocabulary.of(result)
    tables = {
        name: ReportTable(header, rows) for name, (header, rows) in decision_tables(result).items()
    }
    if "decision" in result.children:
        plan = result["decision"].dataset["value"]
        numbers = zip(plan["decision"].values.tolist(), plan.values.tolist(), strict=True)
        rows = [((sentence(words(name)), name), f"{x:,.7g}") for name, x in numbers]
        tables["decision"] = ReportTable(["Decided number, before rounding", "Value"], rows)
    yield Section(
        "The plan",
        findings=[("The answer", lead), *(("", figure) for figure in figures)],
        text=[WHAT_A_DRAW_IS] * (result.attrs["draws"] > 1),
        caution="This holds for this goal, if the model and the assumptions below do.",
        tables=[
            replace(tables["goal"], caption=how_it_was_found(result)),
            *([tables["decision"]] if "decision" in tables else []),
        ],
    )
    kept = result["bands"].attrs["draws"]
    yield Section(
        "Over time",
        text=[f"The median, and 95% of {kept:,} draws day by day."] * (kept > 1),
        pictures=[
            Picture(
                partial(plots.plan_beside_baseline, result, str(name)), f"Bands of {words(name)}"
            )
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
        notes = information_in_words(result)
        yield Section("What is worth finding out", text=notes, tables=[tables["information"]])
