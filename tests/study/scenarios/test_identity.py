"""Which numbers of interventions are one unknown, and what must not change a result."""

import random

import numpy as np
import pytest
from scipy import stats
from support import curves

import ensemble
from ensemble.errors import InputError
from ensemble.study.binding import Binding
from ensemble.study.distributions.sampling import METHODS, Sampler
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
MODEL = {
    "strata": {"age": ["young", "old"]},
    "parameters": {"rate": {"default": 1, "min": 0}, "size": {"by": "age", "default": 1}},
    "compartments": {"arrived": 0},
    "flows": [{"to": "arrived", "people_per_day": "rate * size"}],
    "outputs": "arrived",
}
CUT = {"parameter": "rate", "scale": {"uniform": [0.6, 0.9]}, "from_day": 3}
DEEPER = CUT | {"scale": {"uniform": [0.3, 0.6]}}
FIXED = {"parameter": "rate", "scale": 0.95}
NAMED = CUT | {"name": "cut"}
IDLE = {"parameter": "rate", "scale": 1}


def study(*lists, **more):
    scenarios = {f"s{i}": {"interventions": list(changes)} for i, changes in enumerate(lists)}
    return {"model": MODEL, "days": 20, "draws": 8, "scenarios": scenarios, **more}


def names(*lists, key="size"):
    return [
        [
            number.name
            for slot in scenario.intervention_places
            if not isinstance(number := scenario.interventions[slot][key], float)
        ]
        for scenario in read_study(study(*lists)).scenarios
    ]


def paths(data):
    """(scenario, day, draw, age) of rate * size, with every trigger on. Nothing is compiled."""
    read = read_study(data)
    binding, values, found = Binding(read), Draws(read)(range(read.draws)), []
    for index in range(len(read.scenarios)):
        parameters, acting = binding.bind(binding.matrix(index, values, read.draws))
        memory = dict.fromkeys(acting.start(), 0.0)
        days = (parameters | acting.apply(memory, parameters, t) for t in np.arange(20.0))
        found.append([now["rate"] * now["size"] * np.ones((read.draws, 2)) for now in days])
    return np.array(found)


def random_interventions(chance, named):
    """Scalings, so they commute. Each has distributions of its own."""
    found = []
    for i in range(4):
        one = {"parameter": chance.choice(["rate", "rate", "size"])}
        extras = {
            "from_day": chance.choice([i, {"uniform": [i, 9]}]),
            "for_days": chance.choice([5, {"uniform": [i, 12]}]),
            "ramp_days": chance.choice([3, {"uniform": [i, 6]}]),
            "strata": {"age": "old"},
            "when": {"output": "arrived", "above": {"uniform": [i, 7]}},
        }
        one |= {key: value for key, value in extras.items() if chance.random() < 0.3}
        one["scale"] = {"uniform": [0.1 * i, 1]} if chance.random() < 0.8 else 0.5
        found.append(one | {"name": f"measure {i}"} if named else one)
    return found


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_order_idle_interventions_and_further_scenarios_change_no_result(seed, named):
    chance = random.Random(seed)
    pool = random_interventions(chance, named)
    lists = [pool, *(chance.sample(pool, chance.randint(1, 4)) for _ in range(2))]
    more = {"sampling": METHODS[seed % 3], "parameters": {"rate": {"uniform": [1, 2]}}}
    before = paths(study(*lists, **more))

    def check(*changed):
        np.testing.assert_allclose(paths(study(*changed, **more))[:3], before, rtol=1e-12)

    shuffled = [chance.sample(own, len(own)) for own in lists]
    # The baseline's order numbers the unknowns that have no name.
    check(shuffled[0] if named else pool, *shuffled[1:])
    padded = [list(own) for own in lists]
    for own in padded:
        own.insert(chance.randint(0, len(own)), IDLE | chance.choice([{}, {"ramp_days": 2}]))
    check(*padded)
    check(*lists, [FIXED, *shuffled[0]])
    check(*lists, [DEEPER | {"name": "a new one"}, *shuffled[1]])


@pytest.mark.parametrize("seed", range(10))
def test_a_scenario_equals_its_own_reordering(seed):
    chance = random.Random(seed)
    own = [*random_interventions(chance, False), CUT, CUT, CUT | {"from_day": 9}]
    found = paths(study(chance.sample(own, 3), own, chance.sample(own, len(own))))
    np.testing.assert_allclose(found[1], found[2], rtol=1e-12)


def test_masks_listed_before_a_lockdown_raise_infections_in_no_draw():
    lockdown = {"parameter": "R0", "scale": {"uniform": [0.6, 0.9]}, "from_day": 30}
    masks = {"parameter": "R0", "scale": 0.95, "from_day": 10}
    data = study([lockdown], [masks, lockdown], model="seir", days=1000, draws=1024)
    final = curves(data | {"outputs": "recovered"})["recovered"][..., -1]
    change = final[1] - final[0]
    assert change.max() < 0
    assert np.quantile(change, [0.025, 0.975]) == pytest.approx([-7607, -3740], rel=0.002)


def test_the_same_distribution_is_one_unknown_whatever_the_shape():
    shapes = [
        {"ramp_days": 2},
        {"strata": {"age": "old"}},
        {"for_days": 4, "from_day": 1},
        {"when": {"output": "arrived", "above": 3}},
    ]
    assert names([CUT], *([FIXED, CUT | shape] for shape in shapes)) == [["rate.scale"]] * 5
    dated = FIXED | {"from_day": {"uniform": [1, 5]}}
    assert names([dated], [CUT, dated], key="from_day") == [["rate.from_day"]] * 2


def test_copies_in_one_scenario_are_independent_and_recognised_in_others():
    late, both = CUT | {"from_day": 12}, ["rate.scale", "rate.scale.2"]
    moved = [CUT | {"from_day": 14}, CUT | {"from_day": 5}]
    assert names([CUT, late], [late], moved, [CUT, CUT]) == [both, both[1:], both[::-1], both]


def test_studies_without_names_keep_their_unknowns():
    """As release 757ea99 names them."""
    ramped = CUT | {"scale": {"uniform": [0, 1]}, "ramp_days": 2}
    assert names([FIXED], [ramped], [CUT], [DEEPER]) == [
        [],
        ["rate.scale.2"],
        ["rate.scale"],
        ["rate.scale@s3"],
    ]


def test_one_name_with_two_distributions_is_drawn_at_one_quantile():
    data = study([NAMED], [FIXED, DEEPER | {"name": "cut"}], [NAMED, NAMED | {"from_day": 9}])
    values = Draws(read_study(data))(range(8))
    assert set(values) == {"cut.scale", "cut.scale@s1"}
    np.testing.assert_allclose(values["cut.scale"] - 0.3, values["cut.scale@s1"])


@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ([[NAMED], [NAMED | {"parameter": "size"}]], 'scales rate in "s0", but scales size'),
        ([[NAMED], [{"name": "cut", "parameter": "rate", "set": 1}]], "but sets rate"),
        ([[NAMED, DEEPER | {"name": "cut"}]], "in two ways"),
        ([[CUT], [DEEPER | {"name": "rate"}]], "already the name"),
        *(([[CUT | {"name": name}]], "cannot be the name") for name in (" ", "a\nb", "x" * 41)),
    ],
)
def test_names_that_are_refused(lists, message):
    with pytest.raises(InputError, match=message):
        read_study(study(*lists))


def test_any_name_is_stored_and_correlated(tmp_path):
    odd = ["../a/b", "__x.from_day", "école 2", "😷" * 40]
    pair = {"between": ["école 2.scale", "rate"], "correlation": 0.8}
    data = study([CUT | {"name": name} for name in odd], draws=2048, correlations=[pair])
    ensemble.run(
        data | {"parameters": {"rate": {"uniform": [1, 2]}}}, output=tmp_path / "out", report=False
    )
    prior = ensemble.load(tmp_path / "out")["prior"]
    stems = ["%2E%2E%2Fa%2Fb", "%5F_x%2Efrom_day", *odd[2:]]
    assert set(prior.data_vars) == {"rate", *(f"{stem}.scale" for stem in stems)}
    found = stats.spearmanr(*(prior[name].values.ravel() for name in pair["between"])).statistic
    assert found == pytest.approx(6 / np.pi * np.arcsin(0.4), abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_named_dimensions_are_uniform_independent_and_addressed_by_draw(method):
    n, named = 4096, [f"name {i}" for i in range(12)]
    sampler = Sampler(method, 4, n, 5, None, named)
    points = sampler.unit(0, n)
    np.testing.assert_array_equal(points[:4], Sampler(method, 4, n, 5).unit(0, n))
    np.testing.assert_array_equal(
        points[-1:], Sampler(method, 0, n, 5, None, named[-1:]).unit(0, n)
    )
    np.testing.assert_array_equal(points[:, 37:90], sampler.unit(37, 90))
    assert np.abs(np.corrcoef(points) - np.eye(16)).max() < 5 / np.sqrt(n)
    assert min(stats.kstest(row, "uniform").pvalue for row in points) > 1e-4
    if method != "random":
        assert (np.sort(np.floor(points * n)) == np.arange(n)).all()
