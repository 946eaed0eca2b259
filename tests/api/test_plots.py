"""Plots draw on the caller's axes, and leave the rest of the figure alone."""

import pytest
from matplotlib.figure import Figure
from support import unpacked

import ensemble
from ensemble import plots

KINDS = {
    "sweep": [plots.bands, plots.peaks, plots.scenarios, plots.flow_diagram],
    "sensitivity": [plots.heat_map, plots.indices],
    "fit": [plots.fit],
}


@pytest.mark.medium
@pytest.mark.parametrize("kind", KINDS)
def test_a_plot_draws_on_the_axes_that_it_is_given(kind, tmp_path):
    result = ensemble.load(unpacked(kind, tmp_path))
    for plot in KINDS[kind]:
        figure = Figure()
        other, ax = figure.subplots(1, 2)
        assert plot(result, ax=ax) is figure
        (own,) = plot(result).axes
        assert len(ax.get_children()) >= len(own.get_children()) > len(other.get_children())
        assert bool(ax.get_legend()) == bool(own.figure.legends)
        assert not (figure.legends or figure.texts or other.has_data())
