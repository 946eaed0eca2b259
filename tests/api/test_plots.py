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


@pytest.fixture(scope="module")
def low_and_high():
    scenarios = {"low": {"parameters": {"R0": 1.5}}, "high": {"parameters": {"R0": 4}}}
    return ensemble.run({"model": "sir", "outputs": ["infectious"], "scenarios": scenarios})


@pytest.mark.parametrize("order", [("low", "high"), ("high", "low")])
def test_axes_that_share_a_scale_show_both_curves_whole(low_and_high, order):
    axes = Figure().subplots(1, 2, sharey=True)
    for scenario, ax in zip(order, axes, strict=True):
        plots.bands(low_and_high, scenario=scenario, ax=ax)
    peak = low_and_high["metrics"]["infectious_peak"].max().item()
    assert axes[0].get_ylim() == axes[1].get_ylim() == (0, pytest.approx(1.05 * peak, rel=0.01))


def test_a_title_does_not_repeat_its_units(low_and_high):
    assert [text.get_text() for text in plots.scenario_bands(low_and_high).texts] == [
        "Infectious people"
    ]
