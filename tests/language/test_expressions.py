import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import curve

from ensemble.errors import InputError
from ensemble.inputs.place import Place
from ensemble.language.expressions import parse_expression

VALUES = {
    "2 + 3 * 4 - 1": 13,
    "-x ^ 2": -9,
    "2 ^ 3 ** 2": 512,
    "2 ^ -1": 0.5,
    "12 / x / 2 - 1 - 1": 0,
    "15% * 1_000 + 1e-1": 150.1,
    "0 / (x - 3)": 0,
    "min(x, 5, .inf) + max(1, 2)": 5,
    "if(x >= 3, 10, 20) + (x < 3) + (x == 3)": 11,
    "lambda * pi": 2 * math.pi,
    "\u03b2 \u00d7 2 \u2212 1": 7,
    "sqrt(abs(-x)) * exp(log(2)) + arctan(1) + tanh(1)": 2 * 3**0.5 + math.pi / 4 + math.tanh(1),
}


def test_expressions_mean_what_they_do_on_paper():
    derived = {f"v{i}": text for i, text in enumerate(VALUES)}
    parameters = {"x": 3, "lambda": 2, "\u03b2": 4}
    model = {"parameters": parameters, "compartments": {"a": 1}, "flows": [], "derived": derived}
    found = curve({"model": model, "days": 1, "outputs": list(derived)})
    assert [values[0] for values in found.values()] == pytest.approx(list(VALUES.values()))


PIECES = [*"()+-*/^,<>=%._ e", "1", "0.5", "x", "min", "total", "mean_days", "if", "\u0663", "\n"]


@pytest.mark.medium
@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20))
def test_any_text_is_parsed_or_refused(text):
    with contextlib.suppress(InputError):
        assert parse_expression(text, Place("fuzz")).text == text
