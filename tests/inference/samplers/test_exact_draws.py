"""The draws are the posterior, also on ridges, in heavy tails and with several modes."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
import yaml

import ensemble
from ensemble.inference.diagnostics import sampling_warnings
from ensemble.inference.samplers.chains import Chains, Density
from ensemble.inference.samplers.hamiltonian import MIN_ESS
from ensemble.inference.samplers.laplace import laplace_draws
from ensemble.inference.samplers.modes import draws_of_modes
from ensemble.inference.samplers.optimiser import Mode
from ensemble.inference.summary import summarise

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
METHODS = ["laplace", "nuts"]


def density_of(gradients):
    return Density(lambda x: gradients(x)[0], gradients)


def standard(size, at=0.0, log_density=0.0):
    return Mode(at * np.eye(size)[0], np.eye(size), log_density)


def banana(bend):
    """The first coordinate is standard normal, and the second is normal around a parabola."""

    def gradients(x):
        off, slopes = x[:, 1] - bend * x[:, 0] ** 2, -x
        slopes[:, 0] += 2 * bend * x[:, 0] * off
        slopes[:, 1] = -off
        return -(off**2 + x[:, 0] ** 2 + (x[:, 2:] ** 2).sum(1)) / 2, slopes

    return density_of(gradients)


def student(x):
    """Student's t with 4 degrees of freedom in the first coordinate."""
    slopes = -x
    slopes[:, 0] *= 5 / (4 + x[:, 0] ** 2)
    return -2.5 * np.log1p(x[:, 0] ** 2 / 4) - (x[:, 1:] ** 2).sum(1) / 2, slopes


@pytest.mark.parametrize(
    ("density", "size", "exact", "corrected"),
    [
        (banana(0), 30, scipy.stats.norm, False),
        (banana(0.5), 3, scipy.stats.norm, True),
        (banana(3), 3, scipy.stats.norm, True),
        (banana(1), 30, scipy.stats.norm, True),
        (density_of(student), 3, scipy.stats.t(4), False),
    ],
)
def test_laplace_has_the_tails_of_the_exact_density(density, size, exact, corrected):
    drawn = laplace_draws(density, standard(size), 3000, np.random.default_rng(0))
    outside = (np.abs(drawn.positions[..., 0]) > exact.ppf(0.975)).mean()
    assert outside == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 1500))
    assert drawn.stats["corrected"].all() == corrected and drawn.stats["ess"].min() >= 1500


def warnings_of(positions, stats):
    def labelled(arrays):
        variables = {k: (("chain", "draw", "region"), v[..., None]) for k, v in arrays.items()}
        return xr.Dataset(variables, {"region": [""]})

    posterior = labelled({"x": positions[..., 0]})
    groups = {"posterior": posterior, "sample_stats": labelled(stats)}
    return " ".join(sampling_warnings(groups | {"summary": summarise(posterior, True)}))


@pytest.mark.medium
def test_a_correction_that_fails_says_so():
    drawn = laplace_draws(banana(300), standard(2), 100, np.random.default_rng(0))
    assert drawn.stats["ess"].max() < MIN_ESS and "mixed slowly" in warnings_of(*drawn)


def mixture(parts):
    """Adds up densities, each given with its place on the first axis and its log weight."""

    def gradients(x):
        each = [d.gradients(x - at * np.eye(x.shape[1])[0]) for d, at, _ in parts]
        logs = np.array([found[0] + part[2] for found, part in zip(each, parts, strict=True)])
        total = np.logaddexp.reduce(logs)
        shares = np.exp(logs - total)[..., None]
        return total, (shares * np.array([found[1] for found in each])).sum(0)

    return density_of(gradients)


@pytest.mark.medium
@pytest.mark.parametrize("apart", [2.5, 5, 7, 200])
def test_modes_get_their_exact_weights_whether_or_not_chains_cross(apart):
    """At their peaks the parts look alike, but the first has the more mass in its tails."""
    density = mixture([(density_of(student), 0, 0), (banana(1), apart, 0)])
    modes, random = [standard(3), standard(3, apart)], np.random.default_rng(1)
    positions, stats = draws_of_modes(
        density, modes, lambda mode: laplace_draws(density, mode, 4000, random), (1, 4000), random
    )
    masses = np.array([8 / 3, np.sqrt(2 * np.pi)])
    beyond = masses @ [scipy.stats.t(4).sf(apart / 2), scipy.stats.norm.sf(-apart / 2)]
    found = (positions[..., 0] > apart / 2).mean()
    assert found == pytest.approx(beyond / masses.sum(), abs=0.01 if apart > 100 else 0.035)
    assert stats["mode_weight_se"].max() < 0.02


def test_chains_that_disagree_within_a_mode_are_not_hidden_by_the_mixing():
    density = mixture([(banana(0), 0, 0), (banana(0), 50, -2)])
    random = np.random.default_rng(0)

    def warnings_with(shift):
        def sample(mode):
            drawn = mode.position + random.standard_normal((4, 1000, 2))
            drawn[0, :, 0] += shift * (mode.position[0] > 0)
            lp = density.log_densities(drawn.reshape(-1, 2)).reshape(4, -1)
            return Chains(drawn, {"lp": lp, "diverging": np.zeros(lp.shape, bool)})

        modes = [standard(2), standard(2, 50, -2)]
        return warnings_of(*draws_of_modes(density, modes, sample, (4, 1000), random))

    assert "disagree" in warnings_with(1)
    assert "disagree" not in (sound := warnings_with(0)) and "88% near" in sound


def fit_case(shared, name, method):
    folder = shared / "cases" / "posteriors"
    study = yaml.safe_load((folder / f"{name}.yaml").read_text(encoding="utf-8"))
    study["fit"] |= {"method": method, "data": str(folder / f"{name}.csv")}
    result = ensemble.fit(study)
    return result["posterior"], json.loads(result.attrs["warnings"])


@pytest.mark.medium
def test_a_ridge_is_followed_to_its_ends(shared):
    posterior, warnings = fit_case(shared, "ridge", "laplace")
    # By quadrature. The normal distribution gives 64 to 223.
    assert np.quantile(posterior["base"], [0.025, 0.975]) == pytest.approx([51, 374], rel=0.12)
    assert not [w for w in warnings if "normal" in w or "modes" in w]


@pytest.mark.medium
@pytest.mark.parametrize("method", METHODS)
def test_counts_before_or_after_the_peak_give_two_modes(shared, method):
    posterior, warnings = fit_case(shared, "two_modes", method)
    assert np.quantile(posterior["R0"], [0.025, 0.975]) == pytest.approx([2.04, 4.41], abs=0.03)
    assert (posterior["R0"] < 3).mean() == pytest.approx(0.16, abs=0.01)
    assert [w for w in warnings if "several modes" in w and "16% near 2.06" in w]


@pytest.mark.medium
@pytest.mark.parametrize("method", METHODS)
def test_three_roots_of_a_cubic_have_the_weights_of_quadrature(tmp_path, method):
    model = {
        "parameters": {"x": 0},
        "compartments": {"people": 0},
        "flows": [{"to": "people", "people_per_day": 1}],
        "derived": {"cubic": "x * (x - 1) * (x + 2) + 0 * people"},
    }
    data = tmp_path / "y.csv"
    pd.DataFrame({"date": pd.date_range("2020-03-02", periods=3), "y": 0.1}).to_csv(
        data, index=False
    )
    observe = {"y": {"output": "cubic", "errors": "normal", "noise": 0.05}}
    study = {"model": model, "parameters": {"x": {"normal": [0, 1.5]}}}
    result = ensemble.fit(study | {"fit": {"observe": observe, "method": method}}, data=data)
    x = np.linspace(-3, 2, 50_001)
    exact = np.exp(-1.5 * ((x * (x - 1) * (x + 2) - 0.1) / 0.05) ** 2 - x**2 / 4.5)
    edges = [-3, -1, 0.5, 2]
    found = np.histogram(result["posterior"]["x"], edges)[0] / 2000
    assert found == pytest.approx(np.histogram(x, edges, weights=exact)[0] / exact.sum(), abs=0.01)
