"""Labels the estimated indices, as the rows of indices.csv and as the result's groups."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ensemble.results.vocabulary import Vocabulary
from ensemble.sensitivity_analysis.estimation import CONFIDENCE
from ensemble.sensitivity_analysis.review import Outcome
from ensemble.sensitivity_analysis.targets import Targets
from ensemble.study.captions import metric_in_words
from ensemble.study.study import Study

STATISTICS = ["estimate", "low", "high"]


def datasets(study: Study, targets: Targets, outcomes: Sequence[Outcome]) -> dict[str, xr.Dataset]:
    """Return the groups "indices" and, if there are daily targets, "daily"."""
    days = study.recorded_days
    labels: dict[str, list[object]] = {
        "scenario": [scenario.name for scenario in study.scenarios],
        "target": [*targets.names],
        "output": [target.text for target in targets.daily],
        "day": [*days],
        "statistic": [*STATISTICS],
    }
    estimates = [(x.group, *item) for x in outcomes for item in x.estimates.items()]
    for _, index, (rows, _) in estimates:
        dim = "pair" if index == "S2" else "parameter"
        labels[dim] = list(dict.fromkeys([*labels.get(dim, []), *rows]))
    groups: dict[str, dict[str, xr.DataArray]] = {"indices": {}, "daily": {}}

    def array(group: str, index: str, *dims: str) -> np.ndarray:
        if index not in groups[group]:
            dims = "scenario", *dims, "statistic"
            blank = np.full([len(labels[dim]) for dim in dims], np.nan)
            groups[group][index] = xr.DataArray(blank, {dim: labels[dim] for dim in dims}, dims)
        return groups[group][index].values

    for group, index, (rows, values) in estimates:
        dim, own = "pair" if index == "S2" else "parameter", group.targets
        at = [labels[dim].index(row) for row in rows]
        scalar, daily = np.split(values.swapaxes(0, 1), [len(own.scalar)])
        for target, figures in zip(own.scalar, scalar, strict=True):
            by_target = array("indices", index, "target", dim)[group.scenario]
            by_target[targets.scalar.index(target), at] = figures
        if own.scalar:  # NaN stands both for an undefined index and for one that was not sought.
            facts, scenario = groups["indices"][index].attrs, study.scenarios[group.scenario].name
            sought = json.loads(facts.get("sought", "[]"))
            facts["sought"] = json.dumps([*sought, [scenario, own.names, list(rows)]])
        curves = daily.reshape(len(own.daily), len(days), *daily.shape[1:])
        for target, figures in zip(own.daily, curves, strict=True):
            by_output = array("daily", index, "output", "day", dim)[group.scenario]
            by_output[targets.daily.index(target)][:, at] = figures

    words = Vocabulary.of_study(study)
    metrics = {
        v.name: metric_in_words(study, v.source, str(v.statistic), v.cell)[0]
        for v in targets.metrics
    }
    names = {
        "indices": {"target_name": ("target", [metrics.get(x) or words(x) for x in targets.names])},
        "daily": {"output_name": ("output", [*map(words, labels["output"])])},
    }
    return {
        name: xr.Dataset(arrays, names[name], {"confidence": CONFIDENCE})
        for name, arrays in groups.items()
        if arrays
    }
