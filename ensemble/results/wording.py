"""Formats numbers for people to read."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

_SCALES = ((1e12, " trillion"), (1e9, " billion"), (1e6, " million"))
WHAT_A_DRAW_IS = "A draw is one run of the model, with its own values for what is uncertain."


def plain_number(value: float, digits: int = 3) -> str:
    """10400713 is "10.4 million", 31482 is "31,500" and 0.02345 is "0.0235"."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "unlimited"
    rounded = float(f"{value:z.{digits}g}")
    for scale, word in _SCALES:
        if abs(rounded) >= scale:
            return f"{rounded / scale:,.{digits}g}{word}"
    return f"{rounded:,.0f}" if abs(rounded) >= 10 ** (digits - 1) else f"{rounded:.{digits}g}"


def plain_estimate(value: float, error: float, most: int = 3) -> str:
    """Round a figure to the first digit of its error, but to between two and `most` digits.

    So 424.3 with an error of 1.2 is "424", and with an error of 15 it is "420".
    """
    if not (error > 0 and value and math.isfinite(value + error)):
        return plain_number(value, most)
    digits = 1 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    return plain_number(value, min(max(digits, 2), most))


def counted(number: int, thing: str) -> str:
    """Format a count with its noun, as in "1 draw" or "4,096 draws"."""
    return f"{number:,} {thing}{'s' * (number != 1)}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def listed(items: Sequence[str]) -> str:
    """Join items as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def plain_probability(value: float) -> str:
    """Format a percentage, never rounding a rare event to 0% or a near certainty to 100%."""
    if math.isnan(value):
        return "-"
    if 0 < value < 0.001 or 0.999 < value < 1:
        return "under 0.1%" if value < 0.5 else "over 99.9%"
    return f"{value:.1%}".replace(".0%", "%") if value < 0.1 or value > 0.99 else f"{value:.0%}"


def plain_range(low: float, high: float) -> str:
    """Format a range such as "9.99 to 20 million", adding digits if the ends look the same."""
    digits = next((n for n in (3, 4, 5) if plain_number(low, n) != plain_number(high, n)), 3)
    first, last = plain_number(low, digits), plain_number(high, digits)
    scale = last.partition(" ")[2]
    return f"{first.removesuffix(' ' + scale) if scale else first} to {last}"


def numerical_error_in_words(facts: Mapping[Any, Any]) -> str:
    """Describe the numerical error in a result's attributes, or return "" if it has none."""
    error = facts.get("numerical_error", math.nan)
    if not math.isfinite(error):
        return ""
    size = "under 0.0001%" if error < 1e-6 else f"up to {plain_number(100 * error, 2)}%"
    steps = facts.get("steps_per_day", 1)
    step = f", at a step of 1/{steps} day" if steps > 1 else ""
    return f"Numerical error: {size} of an output's peak{step}."
