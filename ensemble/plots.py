"""The report's plots. Each takes a result and returns a matplotlib figure."""

from ensemble.report.diagram_plot import flow_diagram
from ensemble.report.fit_plots import course, fit
from ensemble.report.sensitivity_plots import daily_indices, heat_map, indices
from ensemble.report.sweep_plots import (
    bands,
    by_stratum,
    comparison,
    peaks,
    scenario_bands,
    scenarios,
)

__all__ = [
    "bands",
    "by_stratum",
    "comparison",
    "course",
    "daily_indices",
    "fit",
    "flow_diagram",
    "heat_map",
    "indices",
    "peaks",
    "scenario_bands",
    "scenarios",
]
