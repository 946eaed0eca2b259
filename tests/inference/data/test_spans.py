"""Counts over spans of days, from the file to the forecast. The true curves come from SciPy."""

import json
import shutil
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.integrate import solve_ivp

import ensemble
from ensemble.dynamics.simulation import record
from ensemble.forecasting.scoring import score
from ensemble.inference import diagnostics
from ensemble.inference.data.reading import read_regions
from ensemble.inference.density.observables import Observables
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.predictive import draw_forecast
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
SATURDAY = np.datetime64("2021-01-02")
FIXED = {"population": 1e6, "initial_infectious": 20, "latent_days": 3, "infectious_days": 5}
WEEKS = np.arange(0, 106, 7)
WEEKDAYS = np.array([day for day in range(-1, 105) if day % 7 > 1])


def slope(t, y):
    infections = 1.6 / 5 * y[0] * y[2] / 1e6
    return -infections, infections - y[1] / 3, y[1] / 3 - y[2] / 5


SUSCEPTIBLE = solve_ivp(slope, (0, 240), (1e6 - 20, 0, 20), t_eval=range(241), rtol=1e-10).y[0]
REPORTED = -0.3 * np.diff(SUSCEPTIBLE, prepend=SUSCEPTIBLE[0])
DAILY = np.random.default_rng(0).poisson(REPORTED)


def table(edges, daily=DAILY):
    """The counts between each edge and the next."""
    edges = np.asarray(edges)
    counts = np.diff(daily.cumsum()[np.maximum(edges, 0)])
    return pd.DataFrame({"date": SATURDAY + edges[1:], "cases": counts})


def study_of(tmp_path, rows, observe=(), **fit):
    rows.to_csv(tmp_path / "cases.csv", index=False)
    observe = {"output": "infections", "values": "counts", "reporting": 0.3, **dict(observe)}
    observe = {key: value for key, value in observe.items() if value is not None}
    fit = {"data": str(tmp_path / "cases.csv"), "method": "laplace", "starts": 2, **fit}
    return {
        "model": "seir",
        "start_date": str(SATURDAY),
        "draws": 400,
        "parameters": FIXED | {"R0": {"uniform": [1.1, 3]}},
        "fit": {"observe": {"cases": observe}, **fit},
    }


def read(tmp_path, rows, observe=(), **fit):
    """The first region, its warnings and the request."""
    study = read_study(study_of(tmp_path, rows, observe, **fit))
    request = read_request(study)
    regions = read_regions(study, request)
    return regions[0], list(diagnostics.data_warnings(study, request, regions)), request


def spans(region):
    seen = region.observations["cases"]
    return list(zip(seen.start.tolist(), seen.end.tolist(), strict=True))


def between(edges):
    return [(a, b) for a, b in pairwise(edges) if a >= 0]


def test_a_fit_to_counts_added_up_over_any_spans_recovers_the_truth(tmp_path):
    random, tables = np.random.default_rng(1), []
    for place in range(16):
        switch = random.integers(20, 80)
        lengths = [
            random.integers(1, 12, 60),
            [1] * switch + [7] * 20,
            [7] * (switch // 7) + [1] * 120,
            np.tile(random.integers(1, 6, 3), 50),
        ][place % 4]
        edges = np.append(0, np.cumsum(lengths))
        rows = table(edges[edges <= 120], random.poisson(REPORTED))
        lost = random.choice(np.arange(4, len(rows) - 4), 2) if place % 4 in (1, 2) else []
        lost = [i for i in lost if len(set(np.diff(edges)[i - 3 : i + 4])) == 1]
        tables.append(rows.drop(lost).assign(place=f"place {place}"))
    study = study_of(tmp_path, pd.concat(tables), {"errors": "poisson"}, region="place")
    r0 = ensemble.fit(study)["posterior"]["R0"]
    mean, sd = r0.mean(["chain", "draw"]), r0.std(["chain", "draw"])
    assert len(mean) == 16 and (sd < 0.002).all()
    assert (abs(mean - 1.6) < 4 * sd).all()


@pytest.mark.parametrize(
    "edges",
    [
        [*range(50), *range(56, 106, 7)],
        [*range(54), *range(56, 106, 7)],
        [*range(99), 105],
        [*range(0, 50, 7), *range(50, 100)],
        WEEKDAYS,
        [0, 7, 14, 21, 29, 35, 42, 49],
        [-2, 29, 57, 88, 118, 149],
    ],
)
def test_uneven_counts_cover_the_days_since_the_report_before(tmp_path, edges):
    assert spans(read(tmp_path, table(edges))[0]) == between(edges)


def test_a_gap_is_missing_or_held_by_the_next_count_and_a_setting_overrules(tmp_path):
    held, daily = table(WEEKDAYS), table(range(105))
    missing = daily[daily.date.isin(held.date)]
    single_days = [(day - 1, day) for day in WEEKDAYS[1:]]
    region, (gaps, warning), _ = read(tmp_path, missing)
    assert "no value on 2021-01-09" in gaps and spans(region) == single_days
    assert "covers: since_last_report" in warning
    assert spans(read(tmp_path, missing, {"covers": "since_last_report"})[0]) == between(WEEKDAYS)
    assert 'set "covers"' in " ".join(read(tmp_path, held)[1])
    for covers in (1, "usual"):
        assert spans(read(tmp_path, held, {"covers": covers})[0]) == single_days
    for blank in (np.nan, 0):
        filled = held.set_index("date").reindex(daily.date[1:], fill_value=blank).reset_index()
        assert spans(read(tmp_path, filled)[0]) == between(WEEKDAYS)
    with pytest.raises(ensemble.InputError, match="since_last_report"):
        read(tmp_path, held, {"covers": "weekly"})


def test_a_missing_week_is_no_fortnight(tmp_path):
    region, warnings, _ = read(tmp_path, table(WEEKS).drop(9))
    assert spans(region) == [span for span in between(WEEKS) if span != (63, 70)]
    assert "2021-03-20" in " ".join(warnings)
    assert read(tmp_path, table(WEEKS))[1] == []


def test_counts_dated_by_their_first_day(tmp_path):
    rows = table(WEEKS).assign(date=SATURDAY + WEEKS[:-1] + 1)
    assert spans(read(tmp_path, rows, {"dated_by": "first_day"})[0]) == between(WEEKS)
    region, warnings, _ = read(tmp_path, rows.rename(columns={"date": "week_start"}))
    assert spans(region) == between(WEEKS) and not warnings
    region, warnings, _ = read(tmp_path, rows, {"dated_by": "first_day"}, until="2021-04-14")
    assert spans(region) == between(WEEKS[:-1]) and 'after "until"' in warnings[0]

    months = np.array([-2, 29, 57, 88, 118, 149])
    region, warnings, _ = read(tmp_path, table(months).assign(date=SATURDAY + months[:-1] + 1))
    assert spans(region) == between(months) and "begin before" in " ".join(warnings)


def test_rolling_sums_count_each_day_once(tmp_path):
    rows = table(range(29))
    rows["cases"] = rows.cases.rolling(7).sum()
    assert spans(read(tmp_path, rows, {"covers": 7})[0]) == between(WEEKS[:5])


def test_noise_and_every_days_follow_the_spans(tmp_path):
    rows = table([*range(15), 21, 28, 35])
    seen = read(tmp_path, rows)[0].observations["cases"]
    assert seen.periods.tolist() == [1] * 14 + [7] * 3
    region = read(tmp_path, rows, {"every_days": 7})[0]
    assert spans(region) == between(WEEKS[:6])
    assert region.observations["cases"].value.tolist() == table(WEEKS[:6]).cases.tolist()


@pytest.mark.parametrize("values", ["counts", "cumulative"])
def test_a_partial_sum_is_a_gap(tmp_path, values):
    east = table(range(61))
    east["cases"] = east.cases.cumsum() if values == "cumulative" else east.cases
    rows = pd.concat([east.assign(part="east"), east[:-7].drop(30).assign(part="west")])
    observe = {"values": values} | ({"covers": "since_last_report"} if values == "counts" else {})
    region, (_, warning), _ = read(tmp_path, rows, observe, add_rows=True)
    assert region.last_day == 53 and "rows are missing on 2021-02-02" in warning
    assert ((31, 32) if values == "counts" else (30, 32)) in spans(region)


def test_notes_concern_the_data_used_and_are_given_once_for_all_regions(tmp_path):
    rows = table(range(100))
    places = pd.concat(rows.drop(20 + i % 60).assign(place=f"p{i}") for i in range(200))
    (warning,) = read(tmp_path, places, {"covers": 1}, region="place")[1]
    assert "no value on 2021-01-23" in warning and "195 more" in warning
    assert read(tmp_path, rows.drop(80), until="2021-03-01")[1] == []
    assert read(tmp_path, table(range(-20, 30)).drop(5))[1] == []


def test_a_flow_with_values_left_out_keeps_its_levels_and_warns(tmp_path):
    region, (warning,), _ = read(tmp_path, table(WEEKS), {"values": None})
    assert "values: counts" in warning and spans(region)[0] == (7, 7)
    assert read(tmp_path, table(WEEKS), {"values": "levels"})[1] == []
    assert read(tmp_path, table(range(30)), {"values": None})[1] == []


def test_weekly_reports_get_no_weekday_effects(tmp_path):
    study = read_study(study_of(tmp_path, table(WEEKS), {"weekday_effects": True}))
    (region,) = read_regions(study, request := read_request(study))
    posterior = Posterior(study, request, [region])
    values = {"cases.weekday": np.arange(7.0), "cases.reporting": 1}
    expected = posterior.expected(values, posterior.data_of(region), {"infections": np.ones(9)})
    assert (expected["cases"] == 1).all() and "weekday_effects" in str(region.notes[0])


def forecast_draws(tmp_path, rows, forecast, observe=()):
    observe = {"errors": "poisson", **dict(observe)}
    region, _, request = read(tmp_path, rows, observe, forecast=forecast)
    section, expected = request.section, np.tile(REPORTED, (4000, 1))
    arguments = section.observe["cases"], section.forecast, region, expected, None
    return draw_forecast("cases", *arguments, np.random.default_rng(0))


@pytest.mark.parametrize("observe", [{}, {"every_days": 7}])
def test_the_reported_part_of_a_week_is_kept(tmp_path, observe):
    draws = forecast_draws(tmp_path, table(range(98)).drop(93), {"weeks": 2}, observe)
    rest = draws[:, 0] - (DAILY[92:98].sum() - DAILY[94])
    exact = scipy.stats.poisson(REPORTED[[94, 98]].sum())
    assert (rest.mean(), rest.std()) == pytest.approx((exact.mean(), exact.std()), abs=2)
    assert draws[:, 1].mean() == pytest.approx(REPORTED[99:106].sum(), rel=0.002)


def test_a_daily_forecast_after_weekly_counts(tmp_path):
    draws = forecast_draws(tmp_path, table(WEEKS), {"days": 3})
    np.testing.assert_allclose(draws.mean(0), REPORTED[106:109], rtol=0.003)


DECAY = {
    "parameters": {"days": 4},
    "compartments": {"ill": 1000, "well": 0},
    "flows": [{"name": "healing", "from": "ill", "to": "well", "rate": "1 / days"}],
    "derived": {"rate": "ill / days", "all": "total(ill) / days", "share": "well / stratum_size"},
    "kinds": {"rate": "flow", "all": "flow"},
}


def observables(output, **model):
    study = {"model": DECAY | model, "parameters": {"days": {"uniform": [3, 5]}}}
    study = read_study(study | {"fit": {"observe": {"n": {"output": output, "values": "counts"}}}})
    observe = read_request(study).section.observe
    return Observables(study.layout, observe, {}), "n"


@pytest.mark.parametrize("output", ["healing", "well", "rate", "all"])
@pytest.mark.parametrize(("integrator", "left"), [("rk4", np.exp(-0.25)), ("euler", 0.75)])
def test_a_flow_its_rate_and_its_total_give_one_count(output, integrator, left):
    counted, column = observables(output, integrator=integrator, step=1, strata={"sex": ["f", "m"]})
    outputs = record(counted.layout, {"days": 4.0}, 5, [*counted.needs, "ill"]).rows
    exact = -np.diff(float(outputs["ill"][0]) * left ** np.arange(6))
    np.testing.assert_allclose(counted.curve(column, outputs)[1:], exact, rtol=1e-4)
    assert not list(counted.warnings())


@pytest.mark.parametrize(("output", "words"), [("ill", "also leave"), ("share", "intensity")])
def test_counts_of_what_is_no_flow_or_total_get_a_warning(output, words):
    (warning,) = observables(output, strata={"sex": ["f", "m"]})[0].warnings()
    assert words in warning and "values: levels" in warning


def test_counts_of_an_unknown_kind_are_refused_unless_it_may_be_a_running_total():
    with pytest.raises(ensemble.InputError, match="rate: flow"):
        observables("rate", derived={"rate": "0.2 * ill"}, kinds={})
    (warning,) = observables("gone", derived={"gone": "0.2 * (N - ill)"}, kinds={})[0].warnings()
    assert "by its change" in warning and "gone: flow" in warning


@pytest.mark.slow
def test_a_weekly_forecast_is_stored_drawn_and_scored_with_its_span(tmp_path):
    rows = table([*range(50), *range(56, 99, 7)])
    result = ensemble.fit(study_of(tmp_path, rows, forecast={"weeks": 2}), output=tmp_path / "fit")
    assert result["span_days"]["cases"].values.tolist() == [1] * 49 + [7] * 7
    page = (tmp_path / "fit/report.html").read_text(encoding="utf-8")
    assert "covers 1 to 7 days" in page and "since the report before" in page
    table(range(120)).to_csv(tmp_path / "daily.csv", index=False)
    table(range(0, 120, 7)).to_csv(tmp_path / "weekly.csv", index=False)
    daily, weekly = (
        score(tmp_path / "fit/forecast.csv", tmp_path / name, None, "cases")
        for name in ("daily.csv", "weekly.csv")
    )
    assert daily == weekly and daily[2] == [] and daily[0][-1].mae < 200


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["switch", "provinces", "derived", "weekly_default", "friday", "daily"]
)
def test_the_shared_cases(tmp_path, shared, case):
    folder = shutil.copytree(shared / "cases/fits", tmp_path / "cases")
    result = ensemble.fit(folder / f"fit_{case}.yaml", output=tmp_path / "fit", report=False)
    warnings = " ".join(json.loads(result.attrs["warnings"]))
    r0 = result["posterior"]["R0"].mean().item()
    assert r0 == pytest.approx(1.755 if case == "weekly_default" else 1.6, abs=0.03)
    words = {"switch": '"covers"', "provinces": "a gap", "weekly_default": "values: counts"}
    assert words.get(case, "") in warnings
    if case == "switch":
        assert result["predictions"]["cases"][..., 0].median() == pytest.approx(8800, rel=0.03)
    if case == "friday":
        assert result["predictions"]["cases"][..., 0].min() >= 3204
    if case == "daily":
        found = score(tmp_path / "fit/forecast.csv", folder / "daily.csv", None, "cases")
        rows = pd.read_csv(tmp_path / "fit/forecast.csv")
        weekly = pd.read_csv(folder / "daily.csv", index_col="date")["cases"].rolling(7).sum()
        miss, level = rows.target_end_date.map(weekly) - rows.value, rows.output_type_id
        assert found[0][-1].wis == pytest.approx(2 * (miss * (level - (miss < 0))).mean())
