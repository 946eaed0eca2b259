"""The gallery's studies, as `run` gives them, against independent solutions."""

import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import CONFIGS, assert_close_to_peak

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


@pytest.mark.parametrize(
    ("study", "reference", "outputs"),
    [
        pytest.param(
            "measles",
            "measles_yearly_ageing",
            lambda x: {"susceptible": x[:, 0], "infectious": x[:, 2]},
            marks=pytest.mark.slow,
        ),
        ("commuters", "commuters", lambda x: {"susceptible": x[:, 0], "infectious": x[:, 1]}),
        pytest.param(
            "vaccine_priority",
            "vaccine_priority",
            lambda x: {
                "vaccinated": x[:, 1].sum(1),
                "infectious": x[:, :, 2].sum(1),
                "recovered": x[:, :, 3].sum(1),
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_short_model_is_within_half_a_percent(shared, study, reference, outputs):
    assert len((CONFIGS / "models" / f"{study}.yaml").read_text().splitlines()) < 40
    result = ensemble.run(CONFIGS / f"{study}.yaml")
    assert result.attrs["engine"] == "fused"
    solved = runpy.run_path(str(shared / "references" / f"{reference}.py"))["solve"]()
    for name, exact in outputs(solved).items():
        found = result["prior_predictive"][name].values[0, 0, 0]
        for stratum in range(exact.shape[1]):
            assert_close_to_peak(found[:, stratum], exact[:, stratum], 0.005)


def solved(derivative, start, first_day, last_day):
    days = np.arange(first_day, last_day + 1)
    return solve_ivp(derivative, days[[0, -1]], start, "DOP853", days, rtol=1e-9, atol=1e-9).y


def run_model(name, **parameters):
    """The stated R0 and the curves of one run, which must give no warning."""
    path = CONFIGS / "models" / f"{name}.yaml"
    assert len(path.read_text().splitlines()) < 40
    result = ensemble.run({"model": str(path), "parameters": parameters})
    assert result.attrs["warnings"] == "[]"
    return result.attrs["R0"], result["prior_predictive"].to_dataset().squeeze()


@pytest.mark.medium
def test_dengue_has_ross_and_macdonalds_r0_and_scipys_curves():
    people, mosquitoes, a, b, c = 1e5, 3e5, 0.6, 0.4, 0.55
    mu, nu, sigma, gamma = 1 / 12, 1 / 9, 1 / 6, 1 / 5

    def derivative(_, y):
        s, e, i, _, sv, ev, iv = y
        bitten, fed = a * b * iv * s / people, a * c * sv * i / people
        humans = [-bitten, bitten - sigma * e, sigma * e - gamma * i, gamma * i]
        return [*humans, mu * (mosquitoes - sv) - fed, fed - (nu + mu) * ev, nu * ev - mu * iv]

    given = {"mosquitoes": mosquitoes, "biting_rate": a, "to_person": b, "to_mosquito": c}
    r0, found = run_model("dengue", **given, life_days=1 / mu, extrinsic_days=1 / nu)
    there_and_back = mosquitoes / people * a**2 * b * c / (gamma * mu) * nu / (nu + mu)
    assert r0**2 == pytest.approx(there_and_back, rel=1e-3)
    exact = solved(derivative, [people - 10, 0, 10, 0, mosquitoes, 0, 0], 0, 365)
    for name, row in {"infectious": 2, "recovered": 3, "infectious_vectors": 6}.items():
        assert_close_to_peak(found[name], exact[row], 0.001)


@pytest.mark.medium
@pytest.mark.parametrize("r0s", [(1.6, 2.4), (1.5, 1.2)])
def test_two_strains_have_the_larger_r0_and_scipys_curves(r0s):
    gamma, escape, arrival = 1 / 5, 0.7, 30

    def derivative(_, y):
        s, first, had, second = y[0], y[1:3], y[3:5], y[5:7]
        force = np.array(r0s) * gamma * (first + second) / 1e6
        again = escape * force * had[::-1]
        changes = [force * s - gamma * first, gamma * first - again[::-1], again - gamma * second]
        return np.hstack([-force.sum() * s, *changes, force * s + again])

    given = {"R0_resident": r0s[0], "R0_variant": r0s[1], "arrival_day": arrival}
    r0, found = run_model("two_strains", **given, cross_immunity=1 - escape)
    assert r0 == pytest.approx(max(r0s), rel=1e-3)
    before = solved(derivative, [1e6 - 100, 100, *[0] * 7], 0, arrival)
    start = before[:, -1] + 1e-4 * before[0, -1] * np.array([-1, 0, 1, *[0] * 6])
    totals = np.hstack([before[:, :-1], solved(derivative, start, arrival, 365)])[7:]
    for name, total in zip(("resident", "variant"), totals, strict=True):
        assert_close_to_peak(found[name][1:], np.diff(total), 0.001)
