"""A fit measures its numerical error, and follows a switch by its gradient."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


def fit_to(folder, infection_rate, days, study):
    """Exact daily infections of an SIR epidemic, as Poisson counts."""

    def slope(t, y):
        new = infection_rate(t) * y[0] * y[1] / 1e5
        return [-new, new - y[1] / 4]

    left = solve_ivp(slope, (0, days), [99990, 10], t_eval=range(days + 1), rtol=1e-10).y[0]
    dates = pd.date_range("2021-01-02", periods=days)
    pd.DataFrame({"date": dates, "cases": -np.diff(left).round()}).to_csv(
        folder / "cases.csv", index=False
    )
    observe = {"cases": {"output": "infections", "values": "counts", "errors": "poisson"}}
    section = {"method": "laplace", "starts": 2, "observe": observe}
    study = {"model": "sir", "start_date": "2021-01-01", "fit": section, **study}
    result = ensemble.fit(study, data=folder / "cases.csv", draws=200)
    return result, " ".join(json.loads(result.attrs["warnings"]))


FAST = {"parameters": {"infectious_days": 4, "R0": {"uniform": [2, 20]}}}
LOCKDOWN = {
    "parameters": {"infectious_days": 4, "R0": 2.4},
    "scenarios": {
        "a": {
            "interventions": [{"parameter": "R0", "scale": 0.3, "from_day": {"uniform": [8, 25]}}]
        }
    },
}


def test_a_fast_epidemic_is_fitted_at_a_shorter_step(tmp_path):
    result, warned = fit_to(tmp_path, lambda t: 14 / 4, 8, FAST)
    assert result["posterior"]["R0"].mean().item() == pytest.approx(14, abs=0.02)
    assert result.attrs["numerical_error"] <= 1e-3 and "step" not in warned


@pytest.mark.slow
def test_a_fixed_step_gets_a_warning(tmp_path):
    result, warned = fit_to(tmp_path, lambda t: 14 / 4, 8, FAST | {"step": 1})
    assert result.attrs["steps_per_day"] == 1 and "brings that under" in warned
    _, warned = fit_to(tmp_path, lambda t: 14 / 4, 8, FAST | {"integrator": "euler"})
    assert "was capped" in warned


@pytest.mark.slow
def test_the_day_of_a_lockdown_is_fitted_or_an_euler_model_warns(tmp_path):
    def rate(t):
        return 0.6 * (0.3 if t > 17.4 else 1)

    result, warned = fit_to(tmp_path, rate, 40, LOCKDOWN)
    assert result["posterior"]["R0.from_day"].mean().item() == pytest.approx(17.4, abs=0.02)
    assert "jump" not in warned
    _, warned = fit_to(tmp_path, rate, 40, LOCKDOWN | {"integrator": "euler"})
    assert "R0.from_day may be wrong" in warned


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ebola_fit", "ebola_fit_if"])
def test_the_day_on_which_funerals_were_made_safe(shared, case):
    posterior = ensemble.fit(shared / "cases" / "numerics" / f"{case}.yaml")["posterior"]
    # From quadrature over the whole priors, on a grid of 151 by 121, with a separate RK4 solver.
    for name, mean, sd in (("bF", 1.101, 0.0891), ("stop", 48.94, 2.546)):
        assert posterior[name].mean().item() == pytest.approx(mean, abs=sd / 3)
        assert posterior[name].std().item() == pytest.approx(sd, rel=0.2)
