"""The studies of measles in London and Consett, against simulations in NumPy."""

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from support import CONFIGS, ROOT, curve, curves, warnings_of

from ensemble.errors import InputError
from ensemble.study.reading import read_study

DRAWS, YEAR = 4096, 365.25


def assert_alike(found, expected):
    for name, values in expected.items():
        assert stats.ks_2samp(found[name][0, :, -1], values, method="asymp").pvalue > 1e-4, name


@pytest.fixture
def london(shared):
    """The shipped study, with its series written out, and He, Ionides and King's daily inputs."""
    folder = shared / "data/measles"
    study = read_study(CONFIGS / "london_measles.yaml", fitted=folder / "london_cases.csv")
    assert not study.warnings
    known = pd.read_csv(folder / "london_covariates.csv")
    day = np.arange(-2, 5108)
    people, born = (
        np.interp(1950 + day / YEAR, known.time, known[x]) for x in ("pop", "birthrate")
    )
    day = day % YEAR
    terms = (7, 99.9), (115.1, 199), (252, 299.9), (308.1, 356)
    season = np.where(sum((a <= day) & (day <= b) for a, b in terms), 1.176004, 0.446)
    contact = 56.8 * -np.expm1(-30.42 / YEAR) * season / people
    births = born * (0.443 / YEAR + 0.557 * (np.abs(day - 251.172) < 0.5))
    return {**study.data, "fit": None, "draws": 1}, contact, births


@pytest.mark.medium
def test_london_has_the_published_inputs(london):
    study, contact, births = london
    study["model"]["derived"] = study["model"]["derived"] | {"contact": "beta / population"}
    assert not warnings_of(study | {"draws": DRAWS})
    study |= {"stochastic": False, "days": len(births), "outputs": ["contact", "births"]}
    found = curve(study)
    np.testing.assert_allclose(found["contact"][:-1], contact, rtol=3e-5)
    np.testing.assert_allclose(found["births"][1:], births, rtol=1e-3)


@pytest.mark.medium
def test_london_is_the_published_process(london):
    (study, contact, births), random = london, np.random.default_rng(0)

    def leave(people, rate):
        gone = random.binomial(people, -np.expm1(-rate - 0.02 / YEAR))
        return random.binomial(gone, rate / (rate + 0.02 / YEAR)), gone

    s, e, i = (np.full(DRAWS, n) for n in (100_754, 175, 174))
    for day in range(42):
        shock = random.gamma(1 / YEAR / 0.0878**2, 0.0878**2 * YEAR, DRAWS)
        infected, left_s = leave(s, contact[day] * (i + 2.9) ** 0.976 * shock)
        (ill, left_e), (cases, left_i) = leave(e, 28.9 / YEAR), leave(i, 30.4 / YEAR)
        s = s + random.poisson(births[day], DRAWS) - left_s
        e, i = e + infected - left_e, i + ill - left_i
    expected = {"susceptible": s, "exposed": e, "infectious": i, "cases": cases}
    assert_alike(curves(study | {"draws": DRAWS, "days": 42, "outputs": [*expected]}), expected)


def test_consett_is_the_published_process():
    random, s, i = np.random.default_rng(0), np.full(DRAWS, 2280), np.ones(DRAWS, int)
    for _ in range(70):
        infected = random.binomial(s, -np.expm1(-22.31 * i / 38_000 / 7))
        s, i = s - infected, i + infected - random.binomial(i, -np.expm1(-1.049 / 7))
    study = yaml.safe_load((ROOT / "scripts/benchmarks/consett.yaml").read_text(encoding="utf-8"))
    expected = {"susceptible": s, "infectious": i}
    assert_alike(curves(study | {"draws": DRAWS, "days": 70, "outputs": [*expected]}), expected)


def test_a_series_may_be_in_decimal_years_and_beside_the_data(tmp_path):
    table, series = tmp_path / "years.csv", {"series": "years.csv", "date": "time", "after": "hold"}
    study = {"model": "sir", "start_date": "2020-01-01", "parameters": {"R0": series}}
    table.write_text("time,R0\n2020.0,1\n2020.08333,2\n2020.5,3\n2021,4\n", encoding="utf-8")
    read = read_study(study, fitted=tmp_path / "cases.csv")
    assert read.data["parameters"]["R0"]["series"] == {"0": 1, "30": 2, "183": 3, "366": 4}
    assert not read.warnings
    table.write_text("time,R0\n2020.01,1\n2020.02,2\n", encoding="utf-8")  # These may be months.
    with pytest.raises(InputError, match="is not a date"):
        read_study(study, fitted=tmp_path / "cases.csv")
