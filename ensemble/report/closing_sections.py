"""The sections that end every report: the model, the assumptions and how to run it again."""

import json
import shlex
from collections.abc import Iterator

import xarray as xr

from ensemble.report.diagram import MOST_COMPARTMENTS, Diagram
from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import sentence
from ensemble.study.population.sources import data_sources

_MOST_ROWS = 300
_LONGEST_CELL = 600


def closing_sections(result: xr.DataTree) -> Iterator[Section]:
    facts, described = result.attrs, json.loads(result.attrs["description"])
    words = Vocabulary.of(result)
    model = Section(
        f"The model: {facts['model_name']}", text=[described["about"]] if described["about"] else []
    )
    model.text += [f"Source: {described['source']}."] if described["source"] else []
    model.text += data_sources(json.loads(facts["study"]))
    model.text += ["People in the orange boxes compete for beds."] if described["limited"] else []
    if 0 < len(described["compartments"]) <= MOST_COMPARTMENTS:
        model.pictures.append(
            Picture(lambda: Diagram(result).drawing(), "The model's compartments and flows")
        )
    yield model

    def named(name: str, about: str) -> TableCell:
        return words(name), ": ".join(filter(None, (name * (name != words(name)), about)))

    def rows(uncertain: bool) -> list[list[TableCell]]:
        parameters = [p for p in described["parameters"] if p["uncertain"] == uncertain]
        return [
            [named(p["name"], p["about"]), p["value"][:_LONGEST_CELL]]
            for p in parameters[:_MOST_ROWS]
        ]

    assumptions = Section(
        "Assumptions", tables=[ReportTable(["Unknown", "Drawn from"], rows(True), numeric=False)]
    )
    assumptions.text = [
        f"{sentence(words(a))} and {words(b)} have a correlation of {r:g}."
        for a, b, r in described["correlations"][:_MOST_ROWS]
    ]
    assumptions.text += ["People move one by one, at random."] * described["stochastic"]
    if any(described["scenarios"].values()):
        changes = [
            [k, "; ".join(v)[:_LONGEST_CELL] or "none"] for k, v in described["scenarios"].items()
        ]
        assumptions.tables.append(ReportTable(["Scenario", "Changes"], changes, numeric=False))
    yield assumptions
    yield Section(
        "Fixed values",
        tables=[ReportTable(["Parameter", "Value"], rows(False), numeric=False)],
        folded=True,
    )

    versions = ", ".join(
        f"{name} {version}" for name, version in json.loads(facts["versions"]).items()
    )
    yield Section(
        "How to run it again",
        text=[
            f"This ran on the {facts['engine']} engine ({facts['device']}, {facts['precision']}) "
            f"with {versions}.",
            'The store holds the whole study too, in its attribute "study".',
        ],
        code=_command(result),
    )


def _command(result: xr.DataTree) -> str:
    facts, study = result.attrs, json.loads(result.attrs["study"])
    words = [
        "ensemble",
        "run" if facts["kind"] == "sweep" else facts["kind"],
        facts["study_file"] or "STUDY",
    ]
    words += ["--draws", study["draws"], "--seed", facts["seed"]]
    if facts["kind"] == "fit":
        # Data are published after their last date, so that date alone could lose a version.
        until = study["fit"].get("until") or facts.get("as_of", facts["until"])
        words += ["--data", facts["data"], "--until", until]
    elif facts["kind"] == "backtest":
        words += ["--data", facts["data"], "--from", facts["start"], "--until", facts["until"]]
        words += ["--observed", facts["observed"]] if facts["observed"] else []
    else:
        words += [
            "--precision",
            facts["precision"],
            *(["--engine", "xla"] * (facts["engine"] == "xla")),
        ]
    if facts["kind"] == "sensitivity":
        words += [word for method in facts["methods"].split() for word in ("--method", method)]
        words += [
            word for target in json.loads(facts["chosen_targets"]) for word in ("--target", target)
        ]
    return shlex.join(map(str, words))
