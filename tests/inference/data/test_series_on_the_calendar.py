"""Series in fits whose day 0 is not the study's own, against sums and SciPy's integrator."""

import json
import pickle
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ensemble
from ensemble.errors import InputError
from ensemble.forecasting.fitting import prepare
from ensemble.inference.data.reading import read_regions
from ensemble.inference.data.timing import timing_warnings
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

ZERO, DAYS = np.datetime64("2023-01-01"), np.arange(800)
#: Each region's value through each day.
Q = dict(zip("AB", np.random.default_rng(0).uniform(1, 9, (2, len(DAYS))).round(2), strict=True))
INFLOW = {
    "parameters": {"q": {"default": 1, "min": 0, "max": 100}, "k": {"default": 1, "min": 0}},
    "compartments": {"X": "q"},
    "flows": [{"name": "new", "to": "X", "people_per_day": "k * q"}],
    "outputs": ["X", "new"],
}
COUNTS = {"y": {"output": "new", "values": "counts", "errors": "normal", "noise": 0.01}}


def table(path, heading, days, values, regions=None):
    """`values` gives a region's for some days, and `days` may differ by region."""
    lines = [f"{heading}{',region' * bool(regions)}"]
    for region in regions or "A":
        own = days[region] if isinstance(days, dict) else days
        times = own if heading.startswith("day") else ZERO + own.astype("m8[D]")
        for time, value in zip(times, values(region, own), strict=True):
            lines.append(f"{time},{value}{f',{region}' * bool(regions)}")
    path.write_text("\n".join(lines) + "\n")
    return str(path)


def study(folder, series="date", data="date", days=DAYS[1:61], regions=None, own=False, **fit):
    """Reports of k = 3. With `own`, each region has its own series."""
    path = table(folder / "q.csv", f"{series},q", DAYS, lambda r, d: Q[r][d], own and regions)
    reports = table(
        folder / "y.csv", f"{data},y", days, lambda r, d: 3 * Q[r if own else "A"][d - 1], regions
    )
    fit = {"data": reports, "observe": COUNTS, "method": "laplace", "starts": 1} | fit
    return {
        "model": INFLOW,
        "draws": 40,
        "parameters": {"k": {"uniform": [1, 5]}, "q": {"series": path}},
        "fit": fit | {"forecast": {"days": 5}} | ({"region": "region"} if regions else {}),
    }


def prepared(source):
    read = pickle.loads(pickle.dumps(read_study(source)))
    request = read_request(read)
    regions = read_regions(read, request)
    return prepare(read, request, regions), regions


def slides(source):
    posterior, regions = prepared(source)
    return " ".join(timing_warnings(posterior.study, posterior.request, regions))


def quietly(job, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=ensemble.EnsembleWarning):
        return job(*arguments, progress=False, **options)


@pytest.mark.parametrize(
    ("choices", "firsts"),
    [
        ({"window_days": 20}, [40]),
        ({"series": "day", "data": "day", "window_days": 20}, [40]),
        ({"regions": "AB", "days": {"A": DAYS[3:60], "B": DAYS[9:60]}}, [3, 9]),
        ({"regions": "BA", "own": True, "window_days": 7}, [53, 53]),
        ({"days": DAYS[1:500], "seasons": "01-01"}, [0, 365]),
        ({"series": "day", "days": DAYS[1:500], "seasons": "01-01"}, [0, 0]),
    ],
)
def test_each_group_follows_the_series_from_its_own_day_0(tmp_path, choices, firsts):
    stored = json.loads(json.dumps(read_study(study(tmp_path, **choices)).data))
    (tmp_path / "q.csv").unlink()
    posterior, regions = prepared(stored)
    for group, first in zip(getattr(posterior, "groups", regions), firsts, strict=True):
        q = Q[group.name if "own" in choices else "A"][first:]
        found = posterior.run({"k": 2.0}, posterior.data_of(group), 6, ["X"]).rows["X"]
        np.testing.assert_allclose(found, q[0] + 2 * np.cumsum([0, *q[:6]]), rtol=1e-5)


@pytest.mark.parametrize(
    ("choices", "complaint"),
    [
        ({"series": "day", "window_days": 20}, "start of the window"),
        (
            {"series": "day", "regions": "AB", "days": {"A": DAYS[3:60], "B": DAYS[9:60]}},
            "on 2023-01-04 in some fits and on 2023-01-10 in others",
        ),
        ({"data": "day"}, "has dates, but the data have day numbers"),
        ({"days": DAYS[700:798], "window_days": 9}, "ends on 2025-03-11, .* on 2025-03-13"),
        ({"seasons": "12-01"}, "starts on 2023-01-01, after the fit does on 2022-12-01"),
    ],
)
def test_a_series_without_one_place_on_the_calendar_is_refused(tmp_path, choices, complaint):
    with pytest.raises(InputError, match=complaint):
        prepared(study(tmp_path, **choices))


def test_only_a_fit_can_place_a_series(tmp_path):
    with pytest.raises(InputError, match="only a fit can do without a start_date"):
        ensemble.run(study(tmp_path))
    with pytest.raises(InputError, match="differs by region"):
        ensemble.run(study(tmp_path, regions="AB", own=True) | {"start_date": "2023-01-01"})
    late = study(tmp_path)
    late["parameters"]["q"] = {"series": {3: 1}}
    with pytest.raises(InputError, match="starts on day 3"):
        ensemble.run(late)


def test_a_region_that_the_series_lacks_is_left_out(tmp_path):
    source = study(tmp_path, regions="AB")
    source["parameters"]["q"] = {"series": {"a": {"series": {"2023-01-01": 2}}}}
    failures = [region.failure for region in prepared(source)[1]]
    assert failures == ["", "the series of q has no values for it"]


def test_an_intervention_is_checked_against_the_values_that_it_meets_in_the_window(tmp_path):
    source = study(tmp_path, window_days=20)
    source["parameters"]["q"] = {"series": {"2023-01-01": 1, "2023-02-10": 60, "2023-02-15": 1}}
    plan = [{"parameter": "q", "scale": 2, "until_day": 5}]
    with pytest.raises(InputError, match="at most 100, not 120"):
        prepared(source | {"scenarios": {"baseline": {"interventions": plan}}})


def test_what_slides_with_a_window_gets_a_warning(tmp_path):
    def timed(rate, from_day, on_days):
        model = INFLOW | {
            "flows": [{"name": "new", "to": "X", "people_per_day": rate}],
            "events": [{"from": "X", "share": 0.5, "on_days": on_days}],
        }
        plan = [{"parameter": "q", "scale": 2, "from_day": from_day}]
        return {"model": model, "scenarios": {"baseline": {"interventions": plan}}}

    fixed = timed("k * q * (t > 9)", 9, [9])
    found = slides(study(tmp_path, window_days=20) | fixed)
    assert """the intervention on q, the model's events, "t" in the model.""" in found
    assert not slides(study(tmp_path) | fixed)
    fitted = timed("q * (t > k)", {"uniform": [1, 9]}, ["k"])
    assert not slides(study(tmp_path, window_days=20) | fitted)
    assert "starts again" in slides(study(tmp_path, series="day", seasons="01-01"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "choices",
    [
        {"series": "day", "data": "day", "window_days": 20},
        {"regions": "AB", "own": True, "window_days": 20},
        {"regions": "AB", "own": True, "days": DAYS[1:426], "seasons": "01-01", "shared": ["k"]},
    ],
)
def test_the_forecast_and_a_later_study_stay_on_the_calendar(tmp_path, choices):
    source = study(tmp_path, **choices)
    result = quietly(ensemble.fit, source, output=tmp_path / "fit", report=False)
    np.testing.assert_allclose(result["posterior"]["k"], 3, rtol=1e-3)
    first, last = (365, 425) if "seasons" in choices else (40, 60)
    region = {"region": "B"} if "own" in choices else {}
    q, forecast = Q[region.get("region", "A")], result["predictions"]["y"].sel(region)
    np.testing.assert_allclose(forecast.mean(["chain", "draw"]), 3 * q[last : last + 5], atol=0.02)
    later = {"model": INFLOW, "days": 30, "draws_from": {"path": tmp_path / "fit", **region}}
    stored = json.loads(json.dumps(read_study(later).data))
    for again in (stored, source | later):
        found = quietly(ensemble.run, again)["bands"]["new"].sel(quantile=0.5).squeeze()
        np.testing.assert_allclose(found[1:], 3 * q[first : first + 30], rtol=1e-3)


@pytest.mark.slow
def test_humidity_drives_a_backtest_with_a_rolling_window(tmp_path):
    weeks = DAYS[:120:7]

    def humidity(t):
        return np.interp(t, weeks, Q["A"][weeks] / 5)

    def change(t, y):
        return [(0.25 * humidity(t) - 0.2) * y[0], 0.25 * humidity(t) * y[0]]

    solved = solve_ivp(change, (0, 90), [1e5, 0], t_eval=DAYS[:91], rtol=1e-9, max_step=0.5)
    cases = np.random.default_rng(1).poisson(np.diff(solved.y[1]))
    model = {
        "parameters": {"q": 1, "k": 1, "i0": 1},
        "compartments": {"I": "i0"},
        "flows": [
            {"name": "new", "to": "I", "people_per_day": "k * q * I"},
            {"from": "I", "rate": 0.2},
        ],
        "outputs": ["new"],
        "integrator": "rk4",
    }
    counts = {"y": {"output": "new", "values": "counts", "errors": "poisson"}}
    source = study(tmp_path, window_days=21, observe=counts) | {"model": model}
    table(tmp_path / "y.csv", "date,y", DAYS[1:91], lambda _, days: cases[days - 1])
    path = table(tmp_path / "q.csv", "date,q", weeks, lambda _, days: humidity(days))
    source["parameters"] = {
        "k": {"uniform": [0.1, 0.5]},
        "i0": {"lognormal": {"median": 1e6, "sigma": 2}},
        "q": {"series": path, "between": "linear"},
    }
    result = quietly(ensemble.backtest, source, start="2023-02-10", until="2023-03-03")
    medians = result["forecasts"]["forecast"].sel(quantile=0.5).squeeze()
    expected = [np.diff(solved.y[1])[day : day + 5] for day in (40, 47, 54, 61)]
    np.testing.assert_allclose(medians, expected, rtol=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_growing_counts_are_told_from_running_totals(tmp_path, seed):
    def says_cumulative(values, kind):
        source = study(tmp_path, observe={"y": {"output": "new", "values": kind}})
        table(tmp_path / "y.csv", "date,y", 7 * DAYS[1 : len(values) + 1], lambda *_: values)
        return any("looks cumulative" in str(note) for note in prepared(source)[1][0].notes)

    random, weeks = np.random.default_rng(seed), np.arange(20)
    growing = random.poisson(20 * np.exp(0.3 * weeks))
    growing[2] = growing[1] - 1
    assert not says_cumulative(growing, "counts")
    assert not says_cumulative(growing, "levels")
    totals = random.poisson(1000 * np.exp(-((weeks - 9) ** 2) / 30)).cumsum()
    assert says_cumulative(totals, "counts")
    totals[5] = totals[4] - 1
    assert says_cumulative(totals, "counts")
    assert says_cumulative(totals, "cumulative")
