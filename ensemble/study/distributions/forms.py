"""The ways to write each distribution's numbers, checked and turned into one canonical way."""

import math
from collections.abc import Callable
from typing import Any

Arguments = tuple[float, ...]

LARGEST_WHOLE = 2**53
_Z95 = 1.959963984540054


class BadArgument(ValueError):
    """An invalid number in a distribution. Its arguments are the cause and a hint to fix it."""


def _positive(**numbers: float) -> Arguments:
    for name, number in numbers.items():
        if not number > 0:
            raise BadArgument(f"{name} must be above 0, not {number:g}", "Give a positive number.")
    return tuple(numbers.values())


def _check_bounds(low: float, high: float) -> Arguments:
    if low > high:
        raise BadArgument("the bounds are reversed", f"Write {low:g} last and {high:g} first.")
    if low == high:
        raise BadArgument("the bounds are equal", f"For a fixed value, write just {low:g}.")
    if math.isinf(high - low):
        raise OverflowError
    return low, high


def _positive_range(low: float, high: float) -> Arguments:
    _check_bounds(low, high)
    return _positive(low=low, high=high)


def _integers(low: float, high: float) -> Arguments:
    if not (low.is_integer() and high.is_integer()):
        raise BadArgument("the bounds must be whole numbers", "Round them, or use uniform.")
    if max(abs(low), abs(high)) > LARGEST_WHOLE:
        raise OverflowError
    return (low, high) if low == high else _check_bounds(low, high)


def _triangular(low: float, mode: float, high: float) -> Arguments:
    if not low <= mode <= high:
        raise BadArgument("the numbers are out of order", "Write [low, mode, high].")
    _check_bounds(low, high)
    return low, mode, high


def _normal_interval(low: float, high: float) -> Arguments:
    _check_bounds(low, high)
    return (low + high) / 2, (high - low) / (2 * _Z95)


def _lognormal_moments(mean: float, sd: float) -> Arguments:
    _positive(mean=mean, sd=sd)
    return mean / math.hypot(1, sd / mean), math.sqrt(math.log1p((sd / mean) ** 2))


def _lognormal_interval(low: float, high: float) -> Arguments:
    _positive_range(low, high)
    return math.sqrt(low * high), math.log(high / low) / (2 * _Z95)


def _gamma_moments(mean: float, sd: float) -> Arguments:
    _positive(mean=mean, sd=sd)
    return (mean / sd) ** 2, sd * sd / mean


def _gamma_rate(shape: float, rate: float) -> Arguments:
    _positive(shape=shape, rate=rate)
    return shape, 1 / rate


def _gamma_interval(low: float, high: float) -> Arguments:
    from scipy.special import gammaincinv

    _positive_range(low, high)
    shape = _positive_root(lambda k: gammaincinv(k, 0.025) / gammaincinv(k, 0.975) - low / high)
    return shape, high / gammaincinv(shape, 0.975)


def _weibull_moments(mean: float, sd: float) -> Arguments:
    """Solve 1 + (sd / mean)^2 = Gamma(1 + 2 / shape) / Gamma(1 + 1 / shape)^2."""
    _positive(mean=mean, sd=sd)
    spread = math.log1p((sd / mean) ** 2)
    shape = _positive_root(lambda k: spread - math.lgamma(1 + 2 / k) + 2 * math.lgamma(1 + 1 / k))
    return shape, mean / math.gamma(1 + 1 / shape)


def _weibull_interval(low: float, high: float) -> Arguments:
    _positive_range(low, high)
    below, above = -math.log(0.975), -math.log(0.025)  # The values of (x / scale)^shape there
    shape = math.log(above / below) / math.log(high / low)
    return shape, high / above ** (1 / shape)


def _fractions(**numbers: float) -> None:
    for name, number in numbers.items():
        if not 0 < number < 1:
            raise BadArgument(
                f"{name} must lie strictly between 0 and 1, not {number:g}",
                "Write a share as 0.15 or 15%.",
            )


def _beta_moments(mean: float, sd: float) -> Arguments:
    _fractions(mean=mean)
    _positive(sd=sd)
    size = mean * (1 - mean) / sd**2 - 1
    if size <= 0:
        raise BadArgument(
            f"no such distribution has mean {mean:g} and sd {sd:g}",
            f"With this mean, sd must be below {math.sqrt(mean * (1 - mean)):.3g}.",
        )
    return mean * size, (1 - mean) * size


def _beta_interval(low: float, high: float) -> Arguments:
    from scipy.special import betainc

    _check_bounds(low, high)
    _fractions(low=low, high=high)

    def b_for(a: float) -> float:
        return _positive_root(lambda b: betainc(a, b, high) - 0.975)

    a = _positive_root(lambda a: 0.025 - betainc(a, b_for(a), low))
    return a, b_for(a)


def _positive_root(rising: Callable[[float], float]) -> float:
    """Return the positive root of an increasing function, by Brent's method on a log scale."""
    from scipy.optimize import brentq

    step, near = (1.0 if rising(1.0) < 0 else -1.0), 0.0
    while rising(math.exp(near + step)) * step < 0:
        near += step
        if abs(near) > 60:
            raise OverflowError
    return math.exp(brentq(lambda t: rising(math.exp(t)), near, near + step, xtol=1e-14))


# For each kind, the names of a form and its conversion. The first form is the canonical one.
FORMS: dict[str, dict[tuple[str, ...], Callable[..., Arguments]]] = {
    "uniform": {("low", "high"): _check_bounds},
    "loguniform": {("low", "high"): _positive_range},
    "normal": {
        ("mean", "sd"): lambda mean, sd: (mean, *_positive(sd=sd)),
        ("interval95",): _normal_interval,
    },
    "lognormal": {
        ("median", "sigma"): lambda median, sigma: _positive(median=median, sigma=sigma),
        ("mean", "sd"): _lognormal_moments,
        ("interval95",): _lognormal_interval,
    },
    "gamma": {
        ("shape", "scale"): lambda shape, scale: _positive(shape=shape, scale=scale),
        ("shape", "rate"): _gamma_rate,
        ("mean", "sd"): _gamma_moments,
        ("interval95",): _gamma_interval,
    },
    "weibull": {
        ("shape", "scale"): lambda shape, scale: _positive(shape=shape, scale=scale),
        ("mean", "sd"): _weibull_moments,
        ("interval95",): _weibull_interval,
    },
    "beta": {
        ("a", "b"): lambda a, b: _positive(a=a, b=b),
        ("mean", "sd"): _beta_moments,
        ("interval95",): _beta_interval,
    },
    "triangular": {("low", "mode", "high"): _triangular},
    "exponential": {
        ("mean",): lambda mean: _positive(mean=mean),
        ("rate",): lambda rate: (1 / _positive(rate=rate)[0],),
    },
    "integers": {("low", "high"): _integers},
}
# The kinds whose canonical numbers everyone lists in the same order, so that names can be left out.
LISTED = ("uniform", "loguniform", "normal", "beta", "triangular", "integers")


def spell_forms(kind: str) -> str:
    """Every way to write this kind, for a message."""
    forms = list(FORMS[kind])
    spelt = [f"[{', '.join(forms.pop(0))}]"] if kind in LISTED else []
    for names in forms:
        entries = (f"{name}: {'[low, high]' if name == 'interval95' else '...'}" for name in names)
        spelt.append(f"{{{', '.join(entries)}}}")
    return f"{kind}: {' or '.join(spelt)}"


def json_schema() -> dict[str, Any]:
    number = {"type": ["number", "string"]}  # A string may be a number such as 15%.

    def list_schema(count: int) -> dict[str, Any]:
        return {"type": "array", "items": number, "minItems": count, "maxItems": count}

    def mapping_schema(names: tuple[str, ...]) -> dict[str, Any]:
        values = {name: list_schema(2) if name == "interval95" else number for name in names}
        return {**closed, "properties": values, "required": list(names)}

    closed = {"type": "object", "additionalProperties": False}
    kinds = {
        kind: {
            "description": spell_forms(kind),
            "anyOf": ([list_schema(len(next(iter(forms))))] if kind in LISTED else [])
            + [mapping_schema(names) for names in forms if len(forms) > 1],
        }
        for kind, forms in FORMS.items()
    }
    choices = [
        {"type": "array", "items": number, "minItems": 1},
        {"type": "object", "additionalProperties": number, "minProperties": 1},
    ]
    return {
        **closed,
        "properties": {**kinds, "choice": {"anyOf": choices}, "min": number, "max": number},
        "oneOf": [{"required": [kind]} for kind in (*FORMS, "choice")],
    }
