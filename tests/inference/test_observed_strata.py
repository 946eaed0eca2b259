"""A column that observes some strata of an output is compared with just those."""

import jax
import numpy as np
import pytest

import ensemble
from ensemble.inference.data.reading import read_regions
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

MODEL = {
    "integrator": "rk4",
    "strata": {"age": ["a", "b", "c"], "place": ["north", "south"]},
    "parameters": {
        "scale": 1,
        "by_age": {"by": "age", "default": [1, 10, 100]},
        "by_place": {"by": "place", "default": [1, 3]},
    },
    "compartments": {"people": "by_age * by_place", "done": 0},
    "derived": {"pace": "0.01 * by_age * by_place", "risk": "by_age + by_place", "alone": "scale"},
    "kinds": {"pace": "flow", "risk": "intensity"},
    "flows": [{"name": "new", "to": "done", "people_per_day": "scale * pace"}],
    "outputs": "new",
}


def posterior_of(tmp_path, observe):
    rows = [f"2024-01-0{day}" + ",1" * len(observe) for day in (1, 2, 3)]
    (tmp_path / "data.csv").write_text("\n".join([",".join(["date", *observe]), *rows]))
    fit = {"data": str(tmp_path / "data.csv"), "observe": observe}
    study = read_study({"model": MODEL, "parameters": {"scale": {"uniform": [0, 2]}}, "fit": fit})
    request = read_request(study)
    (region,) = read_regions(study, request)
    return Posterior(study, request, [region]), region


@pytest.mark.medium
def test_each_kind_of_output_is_taken_over_the_strata_that_are_named(tmp_path):
    right = {
        ("new[b]", "counts"): 0.4,
        ("new[a, c]", "counts"): 4.04,
        ("new[a] + new[c]", "counts"): 4.04,
        ("pace[c, south]", "counts"): 3,
        ("done[place=north]", "cumulative"): 1.11,
        ("people[a, b, south]", "levels"): 33,
        ("risk[b]", "levels"): (11 + 3 * 13) / 4,
    }
    observe = {f"c{i}": {"output": k, "values": kind} for i, (k, kind) in enumerate(right)}
    posterior, region = posterior_of(tmp_path, observe)
    with jax.enable_x64():
        data = posterior.data_of(region)
        values = posterior.values(np.zeros(posterior.dimensions), data)[0]
        rows = posterior.run(values, data, 2, posterior.observables.needs).rows
        found = [float(curve[2]) for curve in posterior.expected(values, data, rows).values()]
    assert found == pytest.approx(list(right.values()))


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("new[d]", 'no stratum is called "d"'),
        ("alone[a]", "does not differ by age"),
        ("new[a] + done[b]", "not one output"),
        ("2 * new[a]", "not one output"),
    ],
)
def test_what_is_no_selection_of_strata_is_refused(tmp_path, output, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        posterior_of(tmp_path, {"cases": output})


@pytest.mark.medium
def test_one_age_group_gives_the_reproduction_number(shared):
    result = ensemble.fit(shared / "cases/posteriors/one_age.yaml")
    assert result["posterior"]["R0"].mean() == pytest.approx(2.4, abs=0.03)
