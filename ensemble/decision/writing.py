"""Writes the store and the CSV tables of a decision analysis."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ensemble.decision.answer import Answer
from ensemble.decision.findings import Findings
from ensemble.decision.information import Information
from ensemble.inputs.tables.csv_output import write_csv
from ensemble.language.expressions import Expression
from ensemble.results import bands
from ensemble.results.exports import write_table
from ensemble.results.group_tables import labelled_rows
from ensemble.results.measurement import FINITE_CHECK, FIRST_METRIC
from ensemble.results.provenance import provenance
from ensemble.results.store import Store
from ensemble.study.captions import captions, metric_in_words
from ensemble.study.cell_names import path_safe
from ensemble.study.decisions import with_plan
from ensemble.study.probing import daily_values


def write_result(
    findings: Findings,
    information: Information | None,
    folder: Path,
    notes: Sequence[str],
    **facts: object,
) -> xr.DataTree:
    study, (scenario, plan) = findings.study, findings.chosen
    answer = Answer(findings)
    values = np.array(list(plan.values()), float)
    tables = {
        "goal": findings.goal_figures(),
        "ranking": findings.ranking(),
        "information": _information_table(information, answer) if information else None,
        "trade_off": findings.trade_off(),
    }
    groups = {name: table for name, table in tables.items() if table is not None}
    for name, table in groups.items():
        write_csv(folder / f"{name}.csv", *labelled_rows(table))
    rows = [("scenario", findings.name_of(scenario))] * (len(findings.candidates) > 1)
    write_csv(folder / "decision.csv", ["decision", "value"], [*rows, *plan.items()])
    if plan:
        groups["decision"] = xr.Dataset({"value": ("decision", values)}, {"decision": list(plan)})
    groups |= _draws(findings) | _curves(findings)
    write_table(folder / "bands.csv", groups["bands"], "output")
    evaluated = findings.evaluated[: len(study.scenarios)]
    attributes = provenance(
        "decide",
        study,
        [*notes, *answer.warnings()],
        draws=findings.evaluation.sample.count,
        failed_runs=sum(int(np.isnan(one.scalars[FINITE_CHECK]).sum()) for one in evaluated),
        scenario=findings.name_of(scenario),
        feasible=int(findings.is_feasible),
        flat=int(findings.is_flat),
        answer=json.dumps(answer.sentences()),
        **facts,
    )
    store = Store(folder)
    groups = {name: group for name, group in groups.items() if group.data_vars}
    for name, group in groups.items():
        store.write(name, group)
    store.finish(attributes)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def _information_table(information: Information, answer: Answer) -> xr.Dataset:
    return xr.Dataset(
        {"value": ("unknown", list(information.values.values()))},
        {"unknown": list(information.values)},
        {"notes": json.dumps(answer.information_notes(information))},
    )


def _draws(findings: Findings) -> dict[str, xr.Dataset]:
    shown, evaluation = findings.shown, findings.evaluation
    labels = {"chain": [0], "draw": np.arange(evaluation.sample.count)}
    scalars = np.stack([one.scalars for one in findings.evaluated[: len(shown.scenarios)]], axis=-1)
    metrics = {}
    for v, values in zip(evaluation.metrics, scalars[FIRST_METRIC:], strict=True):
        name, units = metric_in_words(shown, v.source, str(v.statistic), v.cell)
        about = {"long_name": name, "units": units, "source": v.source, "metric": v.statistic}
        metrics[path_safe(v.name) if v.cell else v.name] = (
            ("chain", "draw", "scenario"),
            values[None],
            about,
        )
    unknowns = {name: (("chain", "draw"), x[None]) for name, x in findings.unknowns.items()}
    return {
        "prior": xr.Dataset(unknowns, labels),
        "metrics": xr.Dataset(metrics, labels | {"scenario": [s.name for s in shown.scenarios]}),
    }


def _curves(findings: Findings) -> dict[str, xr.Dataset]:
    study, evaluation, days = findings.shown, findings.evaluation, findings.study.recorded_days
    labels: dict[str, object] = {"scenario": [s.name for s in study.scenarios], "day": days}
    if study.start_date:
        dates = np.datetime64(study.start_date) + days.astype("m8[D]")
        labels["date"] = "day", dates.astype("M8[s]")
    daily = {}
    for i, v in enumerate(evaluation.series):
        curves = [one.rows[..., i] for one in findings.evaluated[: len(study.scenarios)]]
        about = {**captions(study, v.source, study.record_every_days), "output": v.source}
        arrays = [
            bands.daily_bands(x if len(x) else np.full((1, len(days)), np.nan)) for x in curves
        ]
        daily[v.name] = ("scenario", "quantile", "day"), np.array(arrays), about
    plans = {one.option.scenario: one.option.plan for one in findings.candidates}
    default_plan = {decision.name: decision.low for decision in study.decisions}
    planned = [
        with_plan(study, {**default_plan, **plans.get(i, {})}) for i in range(len(study.scenarios))
    ]
    levels = {}
    for name, threshold in study.thresholds.items():
        level = Expression("", threshold.level, study.place)
        arrays = [daily_values(variant, i, level, days) for i, variant in enumerate(planned)]
        about = {"output": threshold.output, "long_name": name}
        if isinstance(threshold.level, str):
            about["long_name"] = captions(study, threshold.level)["long_name"]
        levels[name] = ("scenario", "day"), np.array(arrays), about
    return {
        "bands": xr.Dataset(daily, labels | {"quantile": bands.LEVELS}, {"draws": evaluation.kept}),
        "thresholds": xr.Dataset(levels, labels),
    }
