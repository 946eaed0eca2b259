"""Parses numbers in the forms that people type."""

import math
import re
from decimal import Decimal
from numbers import Integral, Real

from ensemble.errors import shorten

MAX_NUMBER_LENGTH = 400

# The minus sign, and the dashes that word processors put in its place.
MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2013\u2012\u2011\u2010", "-"))

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_DECIMAL = re.compile(
    rf"([+-]?(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS}))(?:[eE]([+-]?[0-9]+))?\s*(%?)"
)
_INFINITY = re.compile(r"[+-]?(?:\.?inf|infinity|\u221e)", re.IGNORECASE | re.ASCII)
_WITH_COMMA = re.compile(r"[+-]?[0-9.]*,[0-9][0-9.,]*(?:[eE][+-]?[0-9]+)?\s*%?")


def parse_number(value: object) -> float:
    """Convert a number, or text such as 1e6, 15%, 1_000, .inf or 100/3, or raise ValueError."""
    if isinstance(value, str):
        return _from_text(value.strip().translate(MINUS_SIGNS))
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise ValueError(f"expected a number, not {describe_value(value)}")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError("the number is too large") from None
    if math.isnan(number):
        raise ValueError("expected a number, not NaN")
    return number


def parse_whole(value: object) -> int:
    """Parse an integer in any form that `parse_number` accepts, keeping all its digits."""
    number = parse_number(value)
    if isinstance(value, Integral):
        return int(value)
    if not number.is_integer():
        raise ValueError(f"expected a whole number, not {shorten(str(value))}")
    if isinstance(value, str) and abs(number) >= 2**53 and not set(value) & set("%/"):
        return int(Decimal(value.translate(MINUS_SIGNS)))
    return int(number)


def describe_value(value: object) -> str:
    """Describe a value for an error message, in YAML's terms, such as "a mapping"."""
    if isinstance(value, str):
        return f'"{shorten(value)}"'
    if isinstance(value, bool | float) or (isinstance(value, int) and value.bit_length() < 64):
        return str(value).lower()
    if hasattr(value, "as_pandas"):
        return f"a {type(value.content).__name__}"  # type: ignore[attr-defined]
    kinds = {type(None): "an empty value", dict: "a mapping", list: "a list", int: "a number"}
    return kinds.get(type(value), f"a value of type {type(value).__name__}")


def _from_text(text: str) -> float:
    if len(text) > MAX_NUMBER_LENGTH:
        raise ValueError(f"{describe_value(text)} is too long to be a number")
    if _INFINITY.fullmatch(text):
        return -math.inf if text.startswith("-") else math.inf
    if _WITH_COMMA.fullmatch(text):
        raise ValueError(
            f'"{text}" is ambiguous: a comma can mark decimals or thousands. '
            "Write a point for decimals and nothing between thousands, as in 1500.25"
        )
    above, slash, below = text.partition("/")
    number = _decimal(above, text)
    if slash:
        divisor = _decimal(below, text)
        if divisor == 0:
            raise ValueError(f'"{text}" divides by zero')
        number /= divisor
    if not math.isfinite(number):
        raise ValueError(f"{describe_value(text)} is too large; write .inf for no limit")
    return number


def _decimal(part: str, text: str) -> float:
    match = _DECIMAL.fullmatch(part.strip())
    if not match:
        raise ValueError(f"expected a number, not {describe_value(text)}")
    digits, exponent, percent = match.groups()
    # Moving the exponent rounds once, so 1.1% is exactly 0.011, which 1.1 / 100 is not.
    return float(f"{digits}e{int(exponent or 0) - 2 * len(percent)}")
