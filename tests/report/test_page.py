"""The report in a real browser, and the plots behind it."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml
from matplotlib.figure import Figure
from scipy.optimize import brentq
from support import CONFIGS

import ensemble
from ensemble import plots
from ensemble.api.messages import show_sweep

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
NAMES = ["<b>x</b>", "=1+1", "../a", "$\\frac$"]


@pytest.fixture(scope="module")
def visit(browser):
    """Opens a page, and checks what holds for every report."""

    def opened(folder):
        report, page, noise = folder / "report.html", browser.new_page(offline=True), []
        page.on("console", lambda message: noise.append(message.text))
        page.on("pageerror", noise.append)
        page.on("request", lambda r: r.url.startswith("data:") or noise.append(r.url))
        page.goto(report.as_uri())
        assert noise == [report.as_uri()] and report.stat().st_size < 5e6
        assert page.evaluate("[...document.images].every(i => i.naturalWidth > 0 && i.alt)")
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        return page

    return opened


@pytest.mark.medium
def test_users_names_stay_text_in_the_page_the_tables_and_the_paths(tmp_path, visit):
    study = {
        "title": "<script>console.log(1)</script>",
        "model": "sir",
        "draws": 64,
        "strata": {"place": {"labels": NAMES, "values": {"population": [1e4] * 4}}},
        "parameters": {"infectious_days": {name: {"uniform": [8, 12]} for name in NAMES}},
        "outputs": ["recovered"],
        "scenarios": {name: {"parameters": {"R0": 2 + i / 10}} for i, name in enumerate(NAMES)},
    }
    result = ensemble.run(study, output=tmp_path / "out")
    page = visit(tmp_path / "out")
    assert page.title() == study["title"] and page.locator("b, script").count() == 0
    assert all(name in page.inner_text("body") for name in NAMES)
    assert (
        list(result["metrics"]["scenario"].values) == NAMES and len(result["prior"].data_vars) == 4
    )
    assert "'=1+1" in set(pd.read_csv(tmp_path / "out/bands.csv").scenario)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.slow
def test_the_interventions_report_leads_with_the_comparison_and_folds_the_rest(tmp_path, visit):
    study = CONFIGS / "interventions.yaml"
    ensemble.sensitivity(study, output=tmp_path / "sensitivity", draws=256, report=False)
    ensemble.run(study, output=tmp_path)
    page = visit(tmp_path)
    text = page.inner_text("body")
    assert "million" in text[:600] and "not data" in text
    assert all(name in text for name in ("ICU trigger", "surge beds", "ensemble run"))
    lead = page.locator("section").first
    assert lead.locator("h2").inner_text() == "Scenarios compared"
    assert lead.locator("table").count() == 1 and lead.locator("tbody tr").count() == 6
    unfolded = page.locator("section img").evaluate_all("all => all.map(image => image.alt)")
    benefits = [alt for alt in unfolded if alt.startswith("change in deaths")]
    assert len(benefits) == 1 and len(unfolded) - len(benefits) <= 6
    assert sum("each unknown by outcome" in alt for alt in unfolded) == 1
    assert "left out here" not in page.content()


@pytest.mark.medium
@pytest.mark.parametrize("scenarios", [{}, {"a": {}, "b": {"parameters": {"R0": 1.5}}}])
def test_a_single_run_has_no_interval(tmp_path, capsys, scenarios):
    threshold = {"many": {"output": "infectious", "above": 1000}}
    study = {"model": "sir", "days": 60, "thresholds": threshold, "scenarios": scenarios}
    show_sweep(ensemble.run(study, output=tmp_path), tmp_path)
    page = re.sub(
        r"<style.*</style>|<img[^>]*>", "", (tmp_path / "report.html").read_text(), flags=re.S
    )
    for text in (page.partition("How to run it again")[0], "".join(capsys.readouterr())):
        assert "single run" in text
        assert not re.search(r"\b1 draw|of draws|95%|interval|[Mm]edian|Sampling", text)


def test_the_terminal_has_a_row_for_each_scenario(tmp_path, capsys):
    sizes = [1.5, 2.0, 3.0]
    study = {
        "model": "sir",
        "draws": 64,
        "parameters": {"infectious_days": {"uniform": [4, 6]}},
        "outputs": ["recovered", "infectious"],
        "scenarios": {f"at {r}": {"parameters": {"R0": r}} for r in sizes},
    }
    result = ensemble.run(study, output=tmp_path, report=False)
    show_sweep(result, tmp_path)
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line[:3] == "at "]
    attacked = [brentq(lambda z, r=r: z - 1 + np.exp(-r * z), 0.1, 1) for r in sizes]
    shown = [float(row[2].replace(",", "")) / result.attrs["population"] for row in rows]
    np.testing.assert_allclose(shown, attacked, rtol=0.005)


def test_the_heat_map_and_the_scenarios_bands_show_the_stored_values():
    unknowns = {"R0": {"uniform": [1.5, 3]}, "infectious_days": {"uniform": [4, 9]}}
    study = {"model": "sir", "parameters": unknowns, "draws": 128}
    study["scenarios"] = {"a": {}, "b": {"parameters": {"R0": 2}}}
    result = ensemble.sensitivity(study, targets=["recovered_final", "infectious_peak_day"])
    axes = plots.heat_map(result).axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == [
        "reproduction\nnumber R0",
        "infectious\nperiod",
    ]
    total = result["indices"]["ST"].sel(scenario="a", statistic="estimate")
    expected = total.sel(parameter=["R0", "infectious_days"]).transpose("target", ...).values
    np.testing.assert_allclose([float(t.get_text()) for t in axes.texts], expected.flat, atol=0.005)

    result = ensemble.run(study)
    for axes, name in zip(plots.scenario_bands(result, "infectious").axes, "ab", strict=True):
        ends = result["bands"]["infectious"].sel(scenario=name, quantile=[0.025, 0.975])
        assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == set(ends.values.flat)


@pytest.mark.slow
def test_the_reports_of_a_fit_and_of_indices(tmp_path, visit):
    study = yaml.safe_load((CONFIGS / "boarding_school.yaml").read_text())
    study["model"] = CONFIGS / study["model"]
    study["fit"] |= {"method": "laplace", "forecast": {"days": 5}}
    ensemble.fit(study, data=CONFIGS / "boarding_school.csv", output=tmp_path / "fit")
    assert "approximate" in visit(tmp_path / "fit").inner_text("body")
    study["sensitivity"] = {"daily": "infectious", "methods": ["sobol", "morris", "prcc"]}
    result = ensemble.sensitivity(study, output=tmp_path / "indices", draws=256)
    assert "beta" in visit(tmp_path / "indices").inner_text("body").lower()
    assert len(plots.daily_indices(result).axes[0].lines) == 2


@pytest.fixture(scope="module")
def result():
    return ensemble.run(CONFIGS / "age_triage.yaml", draws=128)


def test_bands_are_drawn_as_computed_with_the_capacity(result):
    axes = plots.bands(result, "severe").axes[0]
    daily = result["bands"]["severe"].isel(scenario=0)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), daily.sel(quantile=0.5))
    outline = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert set(outline) == set(daily.sel(quantile=[0.025, 0.975]).values.flat)
    assert set(axes.lines[-1].get_ydata()) == {31482}
    assert "people" in axes.get_ylabel().lower() and "day" in axes.get_xlabel().lower()


def test_plots_return_figures_or_say_what_they_need(result):
    for plot in (plots.peaks, plots.by_stratum, plots.scenarios, plots.flow_diagram):
        assert isinstance(plot(result), Figure)
    for plot in (plots.comparison, plots.heat_map, plots.indices, plots.daily_indices, plots.fit):
        with pytest.raises(ensemble.InputError):
            plot(result)
    with pytest.raises(ensemble.InputError, match='Did you mean "severe"'):
        plots.bands(result, "sever")


@pytest.mark.slow
def test_with_chance_an_unknown_that_moves_no_mean_is_not_said_to_matter(tmp_path):
    """At one R0, the final size does not depend on the infectious period."""
    unknowns = {"R0": {"uniform": [1.3, 3]}, "infectious_days": {"uniform": [3, 6]}}
    fixed = {"population": 500, "initial_infectious": 1}
    study = {"model": "sir", "stochastic": True, "days": 200, "parameters": unknowns | fixed}
    result = ensemble.sensitivity(study, targets="recovered_final", draws=4096, output=tmp_path)
    assert "R0 matters most: knowing it" in (tmp_path / "report.html").read_text()
    assert abs(float(plots.heat_map(result).axes[0].texts[1].get_text())) < 0.03
    assert isinstance(plots.indices(result, index="ST"), Figure)


def test_metrics_of_a_flow_say_that_they_are_of_one_day_beside_weekly_curves():
    study = {"model": "sir", "days": 70, "record_every_days": 7, "outputs": ["infections"]}
    result = ensemble.run(study | {"thresholds": {"many": {"output": "infections", "above": 5}}})
    for name in ("infections_peak", "many_exceeded", "many_excess"):
        assert "in one day" in result["summary"][name].attrs["long_name"]
    assert "person-days" not in result["summary"]["many_excess"].attrs["long_name"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_unlimited_value_can_be_drawn_and_summarised():
    beds = {"choice": {5e4: 1, ".inf": 3}}
    result = ensemble.run(
        {"model": "age_triage", "days": 5, "parameters": {"icu_beds": beds}}, draws=64
    )
    found = result["summary"]["icu_beds"].sel(statistic=["eti95_lb", "median", "eti95_ub"])
    assert found.values.tolist() == [5e4, np.inf, np.inf]
