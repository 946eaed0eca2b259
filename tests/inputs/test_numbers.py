import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble.inputs.numbers import parse_number, parse_whole

SPELLINGS = [
    ("1e6", 1e6), ("5E-2", 0.05), ("15%", 0.15), ("1.1 %", 0.011), ("1_000", 1000), ("010", 10),
    (".inf", math.inf), ("-Inf", -math.inf), ("\u22122.5", -2.5), ("100/3", 100 / 3), (" .5 ", 0.5),
    (3, 3), (np.float32(0.5), 0.5), (np.int64(7), 7), (np.array(2.0), 2),
]  # fmt: skip
NOT_NUMBERS = [True, np.True_, math.nan, None, [1], "", "nan", "1/0", "1e999", "1__0", "1 000", 1j]


@pytest.mark.parametrize(("value", "expected"), SPELLINGS)
def test_spellings(value, expected):
    assert parse_number(value) == expected


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{}", "{:.5E}", "{:f}"]))
def test_plain_forms_are_exactly_pythons(number, form):
    text = form.format(number / 2)
    assert parse_number(text) == float(text)


@pytest.mark.parametrize("value", NOT_NUMBERS)
def test_other_things_are_refused(value):
    with pytest.raises(ValueError):
        parse_number(value)


@pytest.mark.parametrize("text", ["1,5", "1,000", "1.000,5", "2,5%"])
def test_a_comma_is_named_as_ambiguous(text):
    with pytest.raises(ValueError, match="decimals or thousands"):
        parse_number(text)


@given(st.integers(-(2**80), 2**80))
def test_whole_numbers_are_exact(number):
    assert parse_whole(number) == parse_whole(str(number)) == parse_whole(f"{number:_}") == number
