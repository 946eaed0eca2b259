"""`for_days`, seen in a flow that is 1 while the intervention acts and 0 otherwise."""

import numpy as np
import pytest
from support import ENGINES, curves

from ensemble.errors import InputError
from ensemble.study.binding import Binding
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

MODEL = {
    "parameters": {"rate": {"default": 0, "min": 0, "max": 1.5}},
    "compartments": {"arrived": 0},
    "flows": [{"to": "arrived", "people_per_day": "rate"}],
    # Above 0.5 on days 5 to 7, 10 to 21, and from 30.
    "derived": {"signal": "(t >= 5) - (t >= 8) + (t >= 10) - (t >= 22) + (t >= 30)"},
    "outputs": "arrived",
}
ON = {"parameter": "rate", "set": 1}
ONCE = {"output": "signal", "above": 0.5}
AGAIN = ONCE | {"off_below": 0.5}


def study(*lists, **more):
    scenarios = {f"s{i:02}": {"interventions": changes} for i, changes in enumerate(lists)}
    return {"model": MODEL, "days": 40, "start_date": "2020-01-01", "scenarios": scenarios, **more}


@pytest.mark.parametrize("engine", ENGINES)
def test_the_days_on_which_it_acts(engine):
    cases = [
        ({"for_days": 3}, [(0, 3)]),
        ({"for_days": 0}, []),
        ({"for_days": ".inf", "from_day": 7}, [(7, 40)]),
        ({"for_days": 4, "from_date": "2020-01-11"}, [(10, 14)]),
        ({"for_days": 2, "when": ONCE}, [(5, 7)]),
        ({"for_days": 2, "when": AGAIN}, [(5, 7), (10, 12), (30, 32)]),
        ({"for_days": 4, "when": AGAIN}, [(5, 9), (10, 14), (30, 34)]),
        ({"for_days": 7, "when": AGAIN}, [(5, 19), (30, 37)]),
        ({"for_days": 20, "when": AGAIN}, [(5, 25), (30, 40)]),
        ({"for_days": 4, "when": AGAIN, "until_day": 12}, [(5, 9), (10, 12)]),
        ({"for_days": 2, "when": AGAIN, "from_day": 15}, [(15, 17), (30, 32)]),
        ({"for_days": 2, "when": AGAIN, "from_day": 25}, [(30, 32)]),
    ]
    found = curves(study(*([ON | keys] for keys, _ in cases)), engine)["arrived"][:, 0]
    for curve, (keys, spells) in zip(found, cases, strict=True):
        days = [day for spell in spells for day in range(*spell)]
        assert np.flatnonzero(np.diff(curve)).tolist() == days, keys


def test_a_drawn_duration_counts_from_a_drawn_start():
    drawn = ON | {"from_day": {"integers": [2, 12]}, "for_days": {"integers": [1, 9]}}
    data = study([drawn], draws=16)
    values = Draws(read_study(data))(range(16))
    start, length = values["rate.from_day"][:, None], values["rate.for_days"][:, None]
    expected = np.clip(np.arange(41) - start, 0, length)
    np.testing.assert_array_equal(curves(data)["arrived"][0], expected)


def test_its_end_is_a_switch_time():
    binding = Binding(read_study(study([ON | {"from_day": 2.5, "for_days": 1.25}])))
    assert binding.bind(np.empty(0))[1].switch_times({}) == [2.5, 3.75]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ([ON | {"for_days": 3, "until_day": 9}], "two ends"),
        ([ON | {"for_days": -1}], "for_days"),
        ([ON | {"for_days": 3, "set": 1}, {"parameter": "rate", "scale": 2}], "after this"),
        (
            [ON | {"for_days": 3, "when": ONCE}, {"parameter": "rate", "scale": 2, "from_day": 6}],
            "after this",
        ),
    ],
)
def test_what_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        read_study(study(changes))
