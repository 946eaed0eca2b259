"""The names and units that label outputs, interventions and metrics in tables and plots."""

import re
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import numpy as np

from ensemble.language.outbreak import DIED_OUT, OVER, UNDECIDED
from ensemble.study.study import Study


def default_label(name: str) -> str:
    return name if name != name.lower() else name.replace("_", " ")


def number_in_words(number: float) -> str:
    return "unlimited" if number == np.inf else f"{number:,.10g}"


def captions(study: Study, name: str, days: int = 1) -> dict[str, Any]:
    """Return `long_name` and `units` for a parameter, or an output recorded every `days`."""
    model, kind = study.model, study.layout.names.kind_of(name)
    units = model.units.get(name) or kind.units
    summed = {"summed_days": days} if days > 1 and kind.timing == "flow" else {}
    if summed:
        units = f"{units.removesuffix(' a day') or 'sum'} in {days:,} days"
    return {
        "long_name": model.labels.get(name, default_label(name)),
        "units": units,
        **summed,
    }


def measure_in_words(study: Study, label: str) -> str:
    """Name an intervention by its own name, or else by the parameter that it changes."""
    parameter = next(
        study.templates[i].parameter
        for scenario in study.scenarios
        for i, own in scenario.intervention_labels.items()
        if own == label
    )
    if not (unnamed := re.fullmatch(rf"{parameter}(?:_(\d+))?", label)):
        return default_label(unquote(label))
    which = f"measure {unnamed[1]}" if unnamed[1] else "the measure"
    return f"{which} on {captions(study, parameter)['long_name']}"


def metric_in_words(
    study: Study, source: str, statistic: str, cell: Sequence[tuple[str, int]] = ()
) -> tuple[str, str]:
    """A metric's name and units. `source` is an output, a threshold or an intervention."""
    if statistic in ("days_on", "strength"):
        measure = measure_in_words(study, source)
        if statistic == "days_on":
            return f"days of {measure}", "days"
        return f"summed strength of {measure}", ""
    if source in (DIED_OUT, OVER, UNDECIDED):
        return f"{source}: share of draws", ""
    if statistic in ("final", "peak", "peak_day"):
        name, units = (
            _of_one_day(study, source) + stratum_in_words(study, cell),
            captions(study, source)["units"],
        )
        return {
            "final": (
                f"{name} {'by' if is_running_total(study, source) else 'on'} day {study.days:,}",
                units,
            ),
            "peak": (f"{name}, at the peak", units),
            "peak_day": (f"{name}, day of the peak", "days"),
        }[statistic]
    threshold = study.thresholds[source]
    level = (
        captions(study, threshold.level)["long_name"]
        if isinstance(threshold.level, str)
        else number_in_words(threshold.level)
    )
    is_stock = study.layout.names.kind_of(threshold.output).timing != "flow"
    ending, units = {
        "exceeded": ("share of draws", ""),
        "first_day": ("first day", "days"),
        "days": ("number of days", "days"),
        "longest": ("longest stretch in days", "days"),
        "excess": ("excess person-days", "person-days") if is_stock else ("summed excess", ""),
    }[statistic]
    output = _of_one_day(study, threshold.output)
    if not isinstance(threshold.level, str) and is_countable(study, threshold.output):
        return f"more than {level} {output}: {ending}", units
    return f"more {output} than {level}: {ending}", units


def is_countable(study: Study, output: str) -> bool:
    """Whether an output's label can follow a number, as in "300 patients on wards"."""
    return output in study.model.labels and bool(study.layout.names.kind_of(output).adds_up)


def stratum_in_words(study: Study, cell: Sequence[tuple[str, int]]) -> str:
    """Return what follows an output's name in one stratum, such as " (age 85+)", or else ""."""
    labels = [f"{default_label(key)} {study.model.strata[key][i]}" for key, i in cell]
    return f" ({', '.join(labels)})" if labels else ""


def _of_one_day(study: Study, output: str) -> str:
    """Return an output's name for a metric, which is of one day even if the curve sums several."""
    facts = captions(study, output, study.record_every_days)
    return facts["long_name"] + " in one day" * ("summed_days" in facts)


def is_running_total(study: Study, output: str) -> bool:
    """Whether it is a running total, so that its peak is its last value."""
    return study.layout.names.kind_of(output).timing == "total"
