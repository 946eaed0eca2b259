"""Settings and several matrices, against the Kronecker product written out in NumPy."""

import json

import jax
import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import ENGINES, assert_close_to_peak, curve, curves

import ensemble
from ensemble.errors import InputError
from ensemble.language.reading import BUILT_IN_FOLDER
from ensemble.study.reading import read_study

HOME, SCHOOL = np.array([[2, 3.0], [1, 2.5]]), np.array([[9, 0.6], [0.2, 0.1]])
NEAR, FAR = np.eye(3) * 0.8, np.array([[0, 0.15, 0.05], [0.1, 0, 0.1], [0.02, 0.18, 0]])
AGES, REGIONS = np.array([25e3, 75e3]), np.array([20e3, 50e3, 30e3])
BY_AGE = {"over": "age", "settings": {"home": HOME.tolist(), "school": SCHOOL.tolist()}}
STRATA = {
    "age": {"labels": ["0-19", "20+"], "values": {"population": AGES.tolist()}},
    "region": {"labels": ["a", "b", "c"], "values": {"population": REGIONS.tolist()}},
}
STUDY = {"model": "sir", "days": 120, "strata": {"age": STRATA["age"]}, "contacts": BY_AGE}


def largest(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def solved(usual, actual, sizes, days=120):
    """The infectious and the susceptible of `sir`, as (stratum, day)."""
    beta, first = 2 / 10 / largest(usual), 10 * sizes / sizes.sum()

    def slopes(t, y):
        s, i = y.reshape(2, -1)
        new = beta * s * (actual @ (i / sizes))
        return np.append(-new, new - i / 10)

    start, t = np.append(sizes - first, first), np.arange(days + 1)
    s, i = np.split(solve_ivp(slopes, (0, days), start, t_eval=t, rtol=1e-10, atol=1e-10).y, 2)
    return i, s


def sir_with(**more):
    model = yaml.safe_load((BUILT_IN_FOLDER / "sir.yaml").read_text(encoding="utf-8"))
    model["parameters"]["population"] = {"by": "age", "default": AGES.tolist()}
    return model | {"strata": {"age": ["0-19", "20+"]}, "contacts": BY_AGE} | more


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("regions", ["free", "matrix", "settings"])
def test_weights_by_stratum_belong_to_the_one_who_meets(regions, engine):
    weights = {"school_contacts": {"a": 0.0, "b": 1.0, "c": 0.5}, "home_contacts": 1.2}
    contacts, travel = [BY_AGE], NEAR + FAR
    far = np.ones(6)
    if regions == "free":
        travel = np.tile(REGIONS / REGIONS.sum(), (3, 1))
    elif regions == "matrix":
        contacts.append({"over": "region", "matrix": travel.tolist()})
    else:
        contacts.append(
            {"over": "region", "settings": {"near": NEAR.tolist(), "far": FAR.tolist()}}
        )
        weights["far_contacts"], far = {"0-19": 0.1}, np.repeat([0.1, 1], 3)
    school = np.tile([0, 1, 0.5], 2)[:, None]
    actual = sum(
        weight * (np.kron(ages, travel) - (1 - far[:, None]) * np.kron(ages, FAR))
        for weight, ages in ((1.2, HOME), (school, SCHOOL))
    )
    sizes = np.kron(AGES, REGIONS) / 1e5
    infectious, susceptible = solved(usual := np.kron(HOME + SCHOOL, travel), actual, sizes)
    study = STUDY | {"strata": STRATA, "contacts": contacts, "parameters": weights}
    found = curve(study | {"outputs": ["infectious", "R_t"], "by": ["age", "region"]}, engine)
    assert_close_to_peak(found["infectious"].reshape(-1, 6), infectious.T, 1e-4)
    r_t = [2 * largest(actual * s / sizes) / largest(usual) for s in susceptible.T]
    assert_allclose(found["R_t"].reshape(121, -1)[:, 0], r_t, 1e-3)


def test_a_lower_weight_lowers_transmission():
    found = curve(STUDY | {"parameters": {"school_contacts": 0.5}})["infectious"]
    assert_close_to_peak(found, solved(HOME + SCHOOL, HOME + SCHOOL / 2, AGES)[0].sum(0), 1e-4)


@pytest.mark.slow
def test_the_gradient_in_a_weight_of_a_models_own_contacts():
    model = ensemble.load_model(sir_with())

    def last(weight):
        found = model.simulate({"school_contacts": weight}, days=60, outputs=["infectious", "R_t"])
        return jax.numpy.stack([found["infectious"][-1], found["R_t"][0]]).ravel()

    def expected(weight):
        actual = HOME + weight * SCHOOL
        infectious = solved(HOME + SCHOOL, actual, AGES, 60)[0][:, -1].sum()
        return np.array([infectious, 2 * largest(actual) / largest(HOME + SCHOOL)])

    assert_allclose(jax.jacrev(last)(0.7), (expected(0.701) - expected(0.699)) / 0.002, 2e-3)


@pytest.mark.slow
def test_by_chance_the_mean_follows_the_equations():
    parameters = {"school_contacts": 0.5, "initial_infectious": 2000}
    study = STUDY | {"parameters": parameters, "days": 40, "step": 0.125, "integrator": "euler"}
    drawn = curves(study | {"stochastic": True, "draws": 200}, "xla")["recovered"][0, :, -1]
    assert abs(drawn.mean() - curve(study)["recovered"][-1]) < 4 * drawn.std() / 200**0.5


@pytest.mark.slow
def test_a_fit_finds_a_weight_and_a_study_uses_its_draws(tmp_path):
    counts = solved(HOME + SCHOOL, HOME + 0.7 * SCHOOL, AGES)[0].sum(0)
    rows = [f"{np.datetime64('2020-01-01') + d},{counts[d]:.0f}" for d in range(5, 120, 5)]
    (tmp_path / "ill.csv").write_text("\n".join(["date,ill", *rows]))
    study = STUDY | {"start_date": "2020-01-01", "outputs": ["infectious"]}
    fit = {"observe": {"ill": {"output": "infectious", "errors": "poisson"}}, "method": "laplace"}
    unknown = {"parameters": {"school_contacts": {"uniform": [0, 1]}}, "fit": fit, "draws": 200}
    result = ensemble.fit(study | unknown, data=tmp_path / "ill.csv", output=tmp_path / "fit")
    assert float(result["posterior"]["school_contacts"].mean()) == pytest.approx(0.7, abs=0.005)
    later = study | {"draws_from": tmp_path / "fit"}
    assert not read_study(later).warnings
    assert_close_to_peak(curves(later)["infectious"][0].mean(0), counts, 0.02)


@pytest.mark.slow
def test_a_setting_without_contacts_has_no_sensitivity():
    contacts = {"settings": BY_AGE["settings"] | {"work": [[0, 0], [0, 0]]}}
    drawn = {name: {"uniform": [0.5, 1]} for name in ("school_contacts", "work_contacts")}
    study = STUDY | {"contacts": contacts, "parameters": drawn, "outputs": ["recovered"]}
    found = ensemble.sensitivity(study, draws=512)["indices"].to_dataset()
    total = next(v for name, v in found.data_vars.items() if "total" in name or name == "ST")
    assert float(total.sel(parameter="school_contacts").values.flat[0]) == pytest.approx(1, 0.05)
    assert float(total.sel(parameter="work_contacts").values.flat[0]) == pytest.approx(0, abs=1e-6)


def test_a_stored_study_needs_no_files_and_options_apply_to_each_setting(tmp_path):
    for name, matrix in ("home", HOME), ("school", SCHOOL):
        np.savetxt(tmp_path / f"{name}.csv", matrix.T, delimiter=",")
    files = {name: str(tmp_path / f"{name}.csv") for name in ("school", "home")}
    model = sir_with(contacts={"settings": files, "transpose": True})
    travel = {"over": "region", "matrix": (NEAR + FAR).tolist()}
    study = read_study({"model": model, "strata": {"region": STRATA["region"]}, "contacts": travel})
    for path in tmp_path.iterdir():
        path.unlink()
    for one in study, read_study(json.loads(json.dumps(study.data))):
        ages, regions = one.model.contacts
        assert ages.weights == ("home_contacts", "school_contacts")
        assert_allclose(ages.matrices, [HOME, SCHOOL])
        assert_allclose(regions.matrix, NEAR + FAR)


def test_a_studys_matrix_replaces_the_models_settings():
    model = read_study({"model": sir_with(), "contacts": HOME.tolist()}).model
    assert "school_contacts" not in model.parameters
    assert_allclose(model.contacts[0].matrices, [HOME])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"contacts": BY_AGE | {"matrix": HOME.tolist()}}, "either"),
        ({"contacts": {"settings": {}}}, "either"),
        ({"contacts": [BY_AGE, BY_AGE]}, "given twice"),
        ({"contacts": [BY_AGE, [1, 2]]}, "must be a mapping"),
        ({"contacts": {"settings": {"a b": HOME.tolist()}}}, "cannot be a name"),
        ({"contacts": {"settings": {"home": [[1]]}}}, "1 bands"),
        ({"contacts": {"settings": {"home": None}}}, "needs"),
        ({"parameters": {"school_contacts": -1}}, "school_contacts"),
        ({"strata": STRATA, "contacts": [BY_AGE, BY_AGE | {"over": "region"}]}, "two matrices"),
        (
            {"model": sir_with(parameters=sir_with()["parameters"] | {"school_contacts": 12})},
            "its own school_contacts",
        ),
    ],
)
def test_wrong_use_is_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        read_study(STUDY | change)
