"""Equivalent spellings of one model give the same results and the same warnings."""

import re

import numpy as np
import pytest
from support import assert_close_to_peak, curve, warnings_of

FAULTS = {
    None: None,
    "local infection": "on its own",
    "negative rate": "turns negative",
    "dropped parts": "of it is used",
    "wrong R0": "delivers",
}


class Speller:
    """Writes products and quotients in one of many equivalent ways."""

    def __init__(self, seed):
        self.random, self.derived = np.random.default_rng(seed), {}

    def one(self, text):
        way = self.random.integers(5)
        if way == 0:
            self.derived[name := f"d{len(self.derived)}"] = text
            return name
        return [f"({text})", f"if(1 > 0, {text}, 0)", f"(({text}) + 0)", f"(-(-({text})))"][way - 1]

    def product(self, above, below=()):
        text = " * ".join(map(self.one, self.random.permutation(above)))
        for divisor in map(self.one, below):
            text = self.random.choice([f"{text} / {divisor}", f"(1 / {divisor}) * {text}"])
        return str(text)

    def size(self, source, above, below=()):
        if self.random.random() < 0.5:
            return {"rate": self.product(above, below)}
        return {"people_per_day": self.product([*above, source], below)}


def random_study(seed, fault, spelling):
    random, spell = np.random.default_rng(seed), Speller([seed, spelling])
    stay, order = random.uniform(4, 9), int(random.integers(1, 3))
    cases = "I" if fault == "local infection" else "total(I)"
    below = ["N", "2" if fault == "wrong R0" else "stay"]
    protection = f"1 - {70 if fault == 'negative rate' else 0.7}"
    flows = [
        {"from": "S", "to": "I", **spell.size("S", ["R0", cases], below)},
        {"from": "V", "to": "I", **spell.size("V", ["R0", cases, protection], below)},
        {"from": "S", "to": "V", **spell.size("S", [f"{random.uniform(0.005, 0.02):.4f}"])},
        {"from": "I", "to": "R"},
    ]
    start, strata = "population - first", {}
    if fault == "dropped parts":
        start, strata = spell.product([start, "sex[f]"]), {"sex": ["f", "m"]}
    model = {
        "integrator": "rk4",
        "step": 0.5,
        "strata": strata,
        "parameters": {"population": 1e5, "first": 20, "R0": random.uniform(1.5, 3), "stay": stay},
        "kinds": {"population": "amount", "first": "amount"},
        "compartments": {
            "S": spell.one(start),
            "V": 0,
            "I": {"initial": spell.one("first"), "dwell": {"mean": "stay", "order": order}},
            "R": 0,
        },
        "flows": flows,
        "derived": spell.derived,
    }
    sizes = (1e5 * random.dirichlet([5, 5])).tolist()
    ages = {"age": {"labels": ["a", "b"], "values": {"population": sizes}}}
    return {"model": model, "days": 60, "strata": ages}


def causes(warnings):
    """Each warning's words and measured figures, without the lines that it quotes."""
    figures = re.findall(r"In a trial run, .*?\. |\d+% of it|number of [\d.]+", warnings)
    return {words for words in FAULTS.values() if words and words in warnings}, set(figures)


def assert_spelling_is_moot(seed, fault, spellings):
    first, *others = (random_study(seed, fault, spelling) for spelling in range(spellings))
    expected, warned = curve(first), causes(warnings_of(first))
    assert FAULTS[fault] in warned[0] if fault else not warned[0]
    for other in others:
        assert causes(warnings_of(other)) == warned
        for name, values in curve(other).items():
            assert_close_to_peak(values, expected[name], 1e-8)


@pytest.mark.medium
@pytest.mark.parametrize(("seed", "fault"), list(enumerate(FAULTS)))
def test_a_model_spelt_in_two_ways(seed, fault):
    assert_spelling_is_moot(seed, fault, 2)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "fault"), list(enumerate(FAULTS, start=10)))
def test_a_model_spelt_in_many_ways(seed, fault):
    assert_spelling_is_moot(seed, fault, 5)
