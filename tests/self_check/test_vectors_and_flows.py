"""`populations`, `signed` and `local`, and arrivals that are shares of a flow."""

import re

import numpy as np
import pytest
from scipy.stats import binom, chisquare
from support import ENGINES, assert_close_to_peak, curve, curves, structure_warnings_of, warnings_of

import ensemble
from ensemble.errors import InputError
from ensemble.study.description import population
from ensemble.study.reading import read_study
from ensemble.study.reproduction import reproduction


def dengue(to_people, to_vectors):
    return {
        "integrator": "rk4",
        "days": 60,
        "parameters": {"population": 1e4, "mosquitoes": 3e4, "first": 10},
        "kinds": dict.fromkeys(["population", "mosquitoes", "first"], "amount"),
        "compartments": {
            "Sh": "population - first",
            "Ih": "first",
            "D": 0,
            "Sv": "mosquitoes",
            "Iv": 0,
        },
        "populations": {"people": ["Sh", "Ih"], "vectors": ["Sv", "Iv"]},
        "derived": {"Nh": "Sh + Ih"},
        "flows": [
            {"from": "Sh", "to": "Ih", **to_people},
            {"from": "Sv", "to": "Iv", **to_vectors},
            {"from": "Ih", "to": "D", "rate": 0.01},
            {"from": "Iv", "to": "Sv", "rate": 0.1},
        ],
        "outputs": ["Ih", "Iv", "N", "D"],
    }


@pytest.mark.parametrize(
    ("to_people", "to_vectors"),
    [
        ({"rate": "0.45 / dominant(1) * mix(Iv)"}, {"rate": "0.15 * mix(Ih)"}),
        ({"rate": "0.15 * Iv / N"}, {"people_per_day": "0.15 * Sv * Ih / Nh"}),
        ({"people_per_day": "0.15 * Sh * Iv / population"}, {"rate": "0.15 * Ih / stratum_size"}),
    ],
)
def test_ages_and_their_contacts_leave_vectors_alone(to_people, to_vectors):
    model = dengue(to_people, to_vectors)
    ages = {"age": {"labels": ["0-19", "20+"], "values": {"population": [3e3, 7e3]}}}
    aged = {"model": model, "strata": ages, "contacts": [[9, 3.5], [1.5, 6]]}
    whole, split = curve({"model": model}), curve(aged)
    assert whole["N"] + whole["D"] == pytest.approx(1e4) and whole["Ih"].max() > 5000
    for name, expected in whole.items():
        assert_close_to_peak(split[name], expected, 1e-9)
    assert population(read_study(aged)) == pytest.approx(1e4)


@pytest.mark.parametrize("bitten", ["w * Ih / N", "w * (Ih / Nh)", "total(w * Ih) / N"])
def test_a_weight_by_age_weighs_the_people_who_are_bitten(bitten):
    model = dengue({"rate": "w * force"}, {"rate": f"0.15 * {bitten}"})
    model["parameters"]["w"], model["derived"]["force"] = 1, "0.15 * Iv / N"
    ages = {"labels": ["a", "b"], "values": {"population": [3e3, 7e3], "w": [2, 0.5]}}
    study = {"model": model, "strata": {"age": ages}}
    # Dye and Hasibeder (1986): uneven biting multiplies R0 by the mean square of the weights.
    expected = 0.45 / 0.01 * 0.15 / 0.1 * (0.3 * 2**2 + 0.7 * 0.5**2)
    assert reproduction(read_study(study)).number ** 2 == pytest.approx(expected, rel=1e-4)
    found = curve(study | {"outputs": ["force", "Iv", "N"], "by": ["age"]})
    np.testing.assert_allclose(found["force"], 0.15 * found["Iv_total"] / found["N"])


def test_the_infected_must_be_in_a_population():
    model = dengue({"rate": "mix(Iv)"}, {"rate": "0.1 * mix(Ih)"}) | {"days": 2}
    model["populations"]["vectors"] = ["Sv"]
    assert "go to Iv, which is in no population" in warnings_of({"model": model})


def test_a_country_and_all_mean_the_first_population():
    model = dengue({"rate": "mix(Iv)"}, {"rate": "mix(Ih)"})
    model["flows"].append({"from": "all", "rate": 0.1})
    study = read_study({"model": model, "country": "Malta"})
    assert population(study) == pytest.approx(
        population(read_study({"model": "sir", "country": "Malta"}))
    )
    assert [flow.source for flow in study.model.flows if not flow.target] == ["Sh", "Ih"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"populations": {"people": ["Sh", "Hi"]}}, 'unknown compartment "Hi"'),
        ({"populations": {"people": ["Sh"], "others": ["Sh"]}}, "listed twice"),
        ({"derived": {"Nh": "mix(Ih + Iv)"}}, "no one population"),
        ({"flows": [{"from": "Sh", "to": "Ih", "supply": 1, "signed": True}]}, '"signed" applies'),
    ],
)
def test_refusals(change, words):
    with pytest.raises(InputError, match=words):
        read_study({"model": dengue({"rate": 0}, {"rate": 0}) | change})


@pytest.mark.parametrize(
    "size", [{"people_per_day": "0.1 * (A - B)"}, {"rate": "0.1 * (1 - B / A)"}]
)
def test_a_signed_flow_runs_backwards_and_counts_against_its_name(size):
    flows = [{"name": "net", "from": "A", "to": "B", "signed": True, **size}]
    model = {"integrator": "rk4", "compartments": {"A": 200, "B": 800}, "flows": flows}
    study = {"model": model, "days": 20, "outputs": ["A", "B", "net"]}
    found = curve(study)
    np.testing.assert_allclose(found["A"], 500 - 300 * np.exp(-0.2 * np.arange(21)), rtol=1e-5)
    np.testing.assert_allclose(found["net"].cumsum(), 200 - found["A"], atol=1e-9)
    drawn = curves(study | {"stochastic": True, "draws": 64})
    assert (drawn["A"] + drawn["B"] == 1000).all()
    assert drawn["A"][0, :, -1].mean() == pytest.approx(found["A"][-1], rel=0.01)


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_a_local_trigger_acts_as_in_each_region_alone(integrator):
    def study(seeds, local):
        when = {"output": "infectious", "above": 2000, "off_below": 1000, "local": local}
        measure = {"parameter": "R0", "scale": 0.3, "when": when, "for_days": 20.5, "ramp_days": 3}
        values = {"population": [1e5] * len(seeds), "initial_infectious": seeds}
        return {
            "model": "sir",
            "integrator": integrator,
            "days": 120,
            "strata": {
                "region": {"labels": ["n", "s"][: len(seeds)], "values": values},
                "sex": ["f", "m"],
            },
            "contacts": {"over": "region", "matrix": np.eye(len(seeds)).tolist()},
            "by": ["region"],
            "outputs": ["infectious"],
            "scenarios": {"baseline": {"interventions": [measure]}},
        }

    together = curve(study([100, 5], "region"))["infectious"]
    # With RK4, a switch in one region also cuts the other's step in two.
    for region, seeds in enumerate([100, 5]):
        assert_close_to_peak(
            together[:, region], curve(study([seeds], False))["infectious"][:, 0], 1e-6
        )


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_a_local_triggers_days_are_the_mean_over_its_strata():
    model = {"strata": {"place": ["a", "b"]}, "parameters": {"k": 1}, "compartments": {"X": 0}}
    model["flows"] = [{"to": "X", "people_per_day": "k * (1 + place[b])"}]
    measure = {"parameter": "k", "scale": 0.5, "when": {"output": "X", "above": 9.5, "local": True}}
    result = ensemble.run(
        {"model": model, "days": 20, "scenarios": {"a": {"interventions": [measure]}}}
    )
    assert result["metrics"]["k_days_on"].item() == (10 + 15) / 2
    assert result["metrics"]["k_strength"].item() == (10 + 15) / 4


def turnover(*arrivals, **more):
    """Ten people of each stratum leave on the first day."""
    flows = [{"name": "out", "from": "A", "rate": 1}]
    flows += [{"to": to, "people_per_day": x} for to, x in zip("BCD", arrivals, strict=False)]
    model = {"compartments": {"A": 10, "B": 0, "C": 0, "D": 0}, "flows": flows, **more}
    return {
        "model": model,
        "days": 1,
        "stochastic": True,
        "draws": 2000,
        "by": list(more.get("strata", ())),
    }


def assert_binomial(counts, trials, chance):
    edges = np.arange(*binom.ppf([0.01, 0.99], trials, chance)) + 0.5
    expected = np.diff([0, *binom.cdf(edges, trials, chance), 1]) * len(counts)
    assert chisquare(np.histogram(counts, [-1, *edges, trials])[0], expected).pvalue > 1e-3


@pytest.mark.parametrize("engine", ENGINES)
def test_shares_of_one_flow_are_multinomial(engine):
    found = {
        n: x[0, :, -1]
        for n, x in curves(turnover("0.4 * out", "out - 0.4 * out", "out"), engine).items()
    }
    assert (found["B"] + found["C"] == 10).all() and (found["D"] == 10).all()
    assert_binomial(found["B"], 10, 0.4)


def test_shares_of_a_total_are_dealt_across_strata():
    strata = {"place": ["a", "b"]}
    pooled = curves(turnover("spread(total(out), 1 + 2 * place[b])", strata=strata))["B"][0, :, -1]
    assert (pooled.sum(1) == 20).all()
    assert_binomial(pooled[:, 0], 20, 0.25)
    assert (curves(turnover("out", strata=strata))["B"][0, :, -1] == 10).all()


def test_growing_older_in_a_queue_is_no_reason_to_refuse():
    model = {
        "strata": {"age": ["young", "old"]},
        "parameters": {"stay": {"by": "age", "default": [5, 9]}},
        "compartments": {"I": {"initial": 100, "dwell": {"fixed": "stay"}}, "R": 0},
        "flows": [
            {"from": "I", "to": "R"},
            {"from": "all", "move": {"age": "next"}, "rate": "1 / (20 * year)"},
        ],
    }
    assert not warnings_of({"model": model, "days": 12})
    model["flows"][1]["rate"] = 0.5
    with pytest.raises(InputError, match="another stay"):
        read_study({"model": model, "parameters": {"stay": {"old": {"uniform": [2, 8]}}}})


@pytest.mark.parametrize("local", [[], {"age": "a"}, "ages", True])
def test_slips_in_local_are_refused(local):
    measure = {"parameter": "R0", "scale": 0.5, "when": {"output": "N", "above": 1, "local": local}}
    study = {"model": "sir", "strata": {"age": ["a", "b"]}}
    with pytest.raises(InputError, match=r"local|age"):
        read_study(study | {"scenarios": {"a": {"interventions": [measure]}}})


def test_a_shared_supply_goes_to_whoever_can_take_it():
    def study(first, second):
        flows = [
            {"name": "given", "from": "S", "only": {"v": a}, "move": {"v": b}, "supply": size}
            for a, b, size in (("none", "one", first), ("one", "two", second))
        ]
        model = {"strata": {"v": ["none", "one", "two"]}, "parameters": {"doses": 100}}
        model |= {"compartments": {"S": "1e4 * v[none]"}, "flows": flows}
        return {"model": model, "days": 40, "outputs": ["given"]}

    mended = study(*re.findall('"supply: (.*?)"', warnings_of(study("doses", "doses * (t > 20)"))))
    assert curve(mended)["given"][1:] == pytest.approx(100)
    assert not warnings_of(mended)


def test_an_amount_that_each_source_gives_in_full_is_noticed():
    def study(key):
        flows = [{"from": ["S", "R"], "to": "V", key: "doses"}]
        model = {"parameters": {"doses": 10}, "kinds": {"doses": "amount"}, "flows": flows}
        return {"model": model | {"compartments": {"S": 900, "R": 900, "V": 0}}, "days": 10}

    assert "each of the 2 sources" in structure_warnings_of(study("people_per_day"))
    assert not structure_warnings_of(study("supply"))
    assert curve(study("supply"))["V"][-1] == pytest.approx(100)


def test_doses_that_each_of_a_models_own_strata_takes_in_full():
    def study(doses, **more):
        model = {
            "strata": {"age": ["young", "old"]},
            "days": 10,
            "parameters": {"doses": doses},
            "compartments": {"S": 1000, "V": 0},
            "flows": [{"from": "S", "to": "V", "people_per_day": "doses"}],
            "outputs": ["V"],
        }
        return {"model": model | more}

    assert "Each of 2 strata takes the whole of doses a day" in structure_warnings_of(study(30))
    shared, each = study(30, kinds={"doses": "amount"}), study({"by": "age", "default": [30, 30]})
    assert [curve(x)["V"][-1] for x in (shared, each)] == pytest.approx([300, 600])
    assert not structure_warnings_of(shared) + structure_warnings_of(each)
