"""A pool cannot differ by stratum. What its refusal advises must give each place its own beds."""

import numpy as np
import pytest
from support import curve

from ensemble.errors import InputError
from ensemble.study.reading import read_study


def hospital(strata, beds, share, **more):
    return {
        "days": 20,
        "strata": strata,
        "parameters": {"beds": beds},
        "compartments": {"sick": {"initial": 100, "dwell": 10}, "well": 0, "dead": 0},
        "flows": [{"from": "sick", "to": "dead", "share": share}, {"from": "sick", "to": "well"}],
        **more,
    }


@pytest.mark.parametrize("kinds", [{}, {"beds": "amount"}])
@pytest.mark.parametrize("ages", [{}, {"age": ["young", "old"]}])
def test_the_advice_gives_what_a_study_of_each_place_gives(ages, kinds):
    strata, beds = ages | {"place": ["A", "B"]}, {"by": "place", "default": [10, 50]}
    by_care = {"ward": 0.02, "none": 0.2}
    pool = {"pools": {"ward": "beds"}, "priority": [{"who": "sick", "gets": "ward"}]}
    with pytest.raises(InputError, match="shared by all strata") as refusal:
        read_study({"model": hospital(strata, beds, by_care, capacity=pool, kinds=kinds)})
    derived = {"in_bed": str(refusal.value).split('"')[-2]}
    share = "0.02 * in_bed + 0.2 * (1 - in_bed)"
    advised = hospital(strata, beds, share, derived=derived, kinds=kinds)
    found = curve({"model": advised, "by": ["place"]})["dead"]
    for place, own in enumerate(beds["default"]):
        alone = curve({"model": hospital(ages, own, by_care, capacity=pool)})["dead"]
        np.testing.assert_allclose(found[:, place], alone)
