"""The report's plots. Each takes a result and returns a matplotlib figure."""

from ensemble.report.diagram import flow_diagram
from ensemble.report.fit_plots import fit
from ensemble.report.sensitivity_plots import daily_indices, indices
from ensemble.report.sweep_plots import bands, by_stratum, comparison, peaks, scenarios

__all__ = [
    "bands",
    "by_stratum",
    "comparison",
    "daily_indices",
    "fit",
    "flow_diagram",
    "indices",
    "peaks",
    "scenarios",
]
