"""The distributions that a parameter can be drawn from, and how a study file writes them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ensemble.errors import shorten, suggest
from ensemble.inputs.numbers import parse_number
from ensemble.inputs.place import Place
from ensemble.study.distributions.families import Family, family
from ensemble.study.distributions.forms import FORMS, LISTED, BadArgument, json_schema, spell_forms
from ensemble.study.distributions.from_scipy import SCIPY, Frozen

KINDS = (*FORMS, "choice")
JSON_SCHEMA = json_schema()
MAX_CHOICES = 100_000
# Below this, a cut's probability times a small quantile level would underflow.
SMALLEST_KEPT_PROBABILITY = 1e-280

_CUTS = ("min", "max")
# The names of `Distribution.arguments`; each is also a form that a file may use.
_ARGUMENTS = {kind: next(iter(forms)) for kind, forms in FORMS.items()}


@dataclass(frozen=True)
class Distribution:
    """A distribution truncated (cut) to `low <= x <= high`.

    `arguments` are those before the cut: normal (mean, sd), lognormal (median, sigma), gamma
    and weibull (shape, scale), beta (a, b), triangular (low, mode, high), exponential (mean,) and
    scipy (the ends of the support of `frozen`). The other kinds take the cut into their arguments:
    uniform, loguniform and integers (low, high), and choice (the ascending values, followed by as
    many probabilities).
    """

    kind: str
    arguments: tuple[float, ...]
    low: float
    high: float
    frozen: Frozen | None = None

    @property
    def discrete(self) -> bool:
        return self.kind in ("integers", "choice")

    @property
    def whole(self) -> bool:
        if self.kind == "choice":
            return all(value.is_integer() for value in self._choices()[0].tolist())
        return self.kind == "integers"

    def quantile(self, u: ArrayLike) -> np.ndarray:
        """Return the inverse CDF. If truncated, it is F^-1((1 - u) F(low) + u F(high))."""
        u, low, high = np.asarray(u, np.float64), self.low, self.high
        if self.kind == "uniform":
            x = low + u * (high - low)
        elif self.kind == "loguniform":
            x = np.exp(math.log(low) + u * self._log_width())
        elif self.kind == "integers":
            x = low + np.floor(u * (high - low + 1))
        elif self.kind == "choice":
            values, weights = self._choices()
            x = values[np.searchsorted(np.cumsum(weights)[:-1], u, side="right")]
        else:
            _, inverse, at_low, at_high = self._tail()
            x = inverse(np.clip(at_low * (1 - u) + at_high * u, 0, 1))
        return np.clip(x, low, high)

    def cdf(self, x: ArrayLike) -> np.ndarray:
        x, low, high = np.asarray(x, np.float64), self.low, self.high
        inside = np.clip(x, low, high)
        if self.kind == "uniform":
            p = (inside - low) / (high - low)
        elif self.kind == "loguniform":
            p = (np.log(inside) - math.log(low)) / self._log_width()
        elif self.kind == "integers":
            p = (np.floor(inside) - low + 1) / (high - low + 1)
        elif self.kind == "choice":
            values, weights = self._choices()
            p = np.cumsum(weights)[np.searchsorted(values, inside, side="right") - 1]
        else:
            tail, _, at_low, at_high = self._tail()
            p = (tail(inside) - at_low) / (at_high - at_low)
        return np.where(x < low, 0.0, np.clip(p, 0, 1))

    def pdf(self, x: ArrayLike) -> np.ndarray:
        """The density, or for a discrete distribution the probability of exactly `x`."""
        x, low, high = np.asarray(x, np.float64), self.low, self.high
        inside = np.clip(x, low, high)
        if self.kind == "uniform":
            density = np.full(x.shape, 1 / (high - low))
        elif self.kind == "loguniform":
            density = 1 / (inside * self._log_width())
        elif self.kind == "integers":
            density = (np.floor(x) == x) / (high - low + 1)
        elif self.kind == "choice":
            values, weights = self._choices()
            nearest = np.searchsorted(values, inside, side="right") - 1
            density = np.where(values[nearest] == x, weights[nearest], 0.0)
        else:
            density = self._family().density(inside) / self.kept_probability()
        return np.where(x == inside, density, 0.0)

    def uncut(self) -> "Distribution":
        low, high = _support(self.kind, self.arguments)
        return replace(self, low=low, high=high)

    def kept_probability(self) -> float:
        """The share of the distribution given by `arguments` that the cut leaves."""
        if not self._cuts():
            return 1.0
        _, _, at_low, at_high = self._tail()
        return abs(at_high - at_low)

    def as_data(self) -> dict[str, Any]:
        """Return the distribution as a study file would write it, in strict JSON."""
        numbers: Any
        if self.kind == "choice":
            values, weights = (part.tolist() for part in self._choices())
            numbers = {
                repr(v).replace("inf", ".inf"): w for v, w in zip(values, weights, strict=True)
            }
        elif self.frozen:
            numbers = str(self.frozen)
        elif self.kind in LISTED:
            numbers = list(self.arguments)
        else:
            numbers = dict(zip(_ARGUMENTS[self.kind], self.arguments, strict=True))
        return {self.kind: numbers, **self._cuts()}

    def describe(self) -> str:
        if self.kind == "choice":
            values, weights = self._choices()
            shares = ["" if np.ptp(weights) == 0 else f" ({100 * w:.3g}%)" for w in weights]
            choices = (_show(value) + share for value, share in zip(values, shares, strict=True))
            return shorten("one of " + ", ".join(choices))
        if _ARGUMENTS.get(self.kind) == ("low", "high"):
            name = {"loguniform": "log-uniform", "integers": "a whole number"}.get(self.kind)
            return f"{name or self.kind} from {_show(self.low)} to {_show(self.high)}"
        words = {"min": "at least", "max": "at most"}
        cuts = "".join(f", {words[key]} {_show(at)}" for key, at in self._cuts().items())
        if self.frozen:
            return f"SciPy's {self.frozen.name}{cuts}"
        pairs = zip(_ARGUMENTS[self.kind], self.arguments, strict=True)
        return f"{self.kind} ({', '.join(f'{name} {_show(x)}' for name, x in pairs)}){cuts}"

    def _log_width(self) -> float:
        return math.log(self.high) - math.log(self.low)

    def _choices(self) -> tuple[np.ndarray, np.ndarray]:
        values, weights = np.reshape(self.arguments, (2, -1))
        return values, weights

    def _cuts(self) -> dict[str, float]:
        ends = zip(_CUTS, (self.low, self.high), _support(self.kind, self.arguments), strict=True)
        return {key: end for key, end, natural in ends if end != natural}

    def _family(self) -> Family:
        return self.frozen.family if self.frozen else family(self.kind, self.arguments)

    def _tail(self) -> tuple[Callable, Callable, float, float]:
        """A tail probability, its inverse, and its values at `low` and `high`.

        Far to the right the CDF rounds to 1, so there the survival function stands in for it.
        """
        uncut = self._family()
        right = bool(uncut.tail(self.low, False) > 0.5)
        at_low, at_high = uncut.tail([self.low, self.high], right).tolist()
        return lambda x: uncut.tail(x, right), lambda p: uncut.inverse(p, right), at_low, at_high


def is_distribution(raw: object) -> bool:
    return isinstance(raw, Mapping) and any(key in (*KINDS, SCIPY) for key in raw)


def parse_distribution(raw: Mapping, place: Place) -> Distribution:
    """Read one distribution, such as `{normal: [5.2, 0.7], min: 2}`."""
    kind = _kind(raw, place)
    least = _number(raw["min"], place / "min") if "min" in raw else -math.inf
    most = _number(raw["max"], place / "max") if "max" in raw else math.inf
    if least > most:
        raise (place / "min").error(
            f"min ({_show(least)}) is above max ({_show(most)})", "Swap them."
        )
    nothing_left = place.error(
        f"min and max leave nothing of this {kind} distribution to draw from",
        "Move them so that they take in its likely values, or give a single number.",
    )
    if kind == "choice":
        weights = _weights(raw[kind], place / kind)
        kept = {value: w for value, w in sorted(weights.items()) if w and least <= value <= most}
        if not kept:
            raise nothing_left
        return Distribution(kind, (*kept, *_normalise(list(kept.values()))), min(kept), max(kept))

    if kind == SCIPY:
        whole = _of_scipy(raw[kind], place)
    else:
        arguments = _arguments(kind, raw[kind], place / kind)
        whole = Distribution(kind, arguments, *_support(kind, arguments))
    kind, arguments, low, high = whole.kind, whole.arguments, whole.low, whole.high
    low, high = max(low, least), min(high, most)
    if kind == "integers":
        low, high = float(np.ceil(low)), float(np.floor(high))
    if low > high or (low == high and kind != "integers"):
        raise nothing_left
    if _ARGUMENTS.get(kind) == ("low", "high"):
        arguments = (low, high)
    distribution = Distribution(kind, arguments, low, high, whole.frozen)
    if not distribution.kept_probability() >= SMALLEST_KEPT_PROBABILITY:
        raise nothing_left
    return distribution


def _of_scipy(raw: Any, place: Place) -> Distribution:
    if isinstance(raw, Frozen):
        return Distribution(SCIPY, raw.family.ends, *raw.family.ends, raw)
    if isinstance(raw, Mapping) and "choice" not in raw:  # As `from_scipy` wrote it.
        return parse_distribution(raw, place)
    if isinstance(raw, str) and raw.startswith("<"):
        raise place.error(
            f"this stored study lacks SciPy's {raw.strip('<>')} that its run was given",
            f'Put it in the place of "{raw}".',
        )
    raise place.error('"scipy" takes a frozen distribution, from Python', "Name another kind.")


def _support(kind: str, arguments: tuple[float, ...]) -> tuple[float, float]:
    if kind == "choice":
        return arguments[0], arguments[len(arguments) // 2 - 1]
    if kind in ("lognormal", "gamma", "weibull", "exponential"):
        return 0.0, math.inf
    fixed = {"normal": (-math.inf, math.inf), "beta": (0.0, 1.0)}
    return fixed.get(kind, (arguments[0], arguments[-1]))


def _kind(raw: Mapping, place: Place) -> str:
    for key in raw:
        if key not in (*KINDS, SCIPY, *_CUTS):
            raise (place / key).error(
                f'unknown key "{shorten(str(key))}" in a distribution',
                suggest(str(key), (*KINDS, *_CUTS)),
            )
    kinds = [key for key in raw if key not in _CUTS]
    if not kinds:
        raise place.error(
            "no distribution is named here",
            f"For a range, write {{uniform: [low, high]}}. The kinds are {', '.join(KINDS)}.",
        )
    if len(kinds) > 1:
        raise (place / kinds[1]).error(f"both {kinds[0]} and {kinds[1]} are given", "Keep one.")
    return kinds[0]


def _arguments(kind: str, raw: Any, place: Place) -> tuple[float, ...]:
    forms, names, mend = FORMS[kind], _ARGUMENTS[kind], f"Write {spell_forms(kind)}."
    if isinstance(raw, Mapping) and len(forms) > 1:
        known = dict.fromkeys(name for form in forms for name in form)
        for key in raw:
            if key not in known:
                raise (place / key).error(
                    f'{kind} takes no "{shorten(str(key))}"', f"{suggest(str(key), known)} {mend}"
                )
        names = next((form for form in forms if set(form) == set(raw)), ())
        if not names:
            raise place.error(f"{kind} cannot be set by {{{', '.join(raw)}}}", mend)
        if names == ("interval95",):
            numbers = _numbers(raw["interval95"], 2, "interval95", place / "interval95", mend)
        else:
            numbers = [_finite(raw[name], place / name) for name in names]
    elif kind in LISTED:
        numbers = _numbers(raw, len(names), kind, place, mend)
    else:
        raise place.error(f"{kind} needs names for its numbers, because conventions differ", mend)
    try:
        arguments = tuple(map(float, forms[names](*numbers)))
        # The derived arguments must be valid too: they can overflow or round to zero.
        forms[_ARGUMENTS[kind]](*arguments)
        if not all(map(math.isfinite, arguments)):
            raise OverflowError
    except BadArgument as error:
        raise place.error(f"{kind}: {error.args[0]}", error.args[1]) from None
    except (ArithmeticError, ValueError):
        raise place.error(
            f"these numbers are too extreme for a {kind} distribution", "Check their units."
        ) from None
    return arguments


def _is_list(raw: Any) -> bool:
    if isinstance(raw, np.ndarray):
        return raw.ndim == 1
    return isinstance(raw, Sequence) and not isinstance(raw, str | bytes)


def _numbers(raw: Any, count: int, what: str, place: Place, mend: str) -> list[float]:
    if not _is_list(raw):
        raise place.error(f"{what} takes a list of {count} numbers", mend)
    if len(raw) != count:
        commas = " Decimals take a point, not a comma." if len(raw) > count else ""
        raise place.error(f"{what} takes {count} numbers, not {len(raw)}", mend + commas)
    return [_finite(item, place / index) for index, item in enumerate(raw)]


def _weights(raw: Any, place: Place) -> dict[float, float]:
    mend = "Write choice: [1, 2, 5], or with weights choice: {1: 0.7, 2: 0.3}."
    if not (isinstance(raw, Mapping) or _is_list(raw)) or len(raw) == 0:
        raise place.error("choice needs values to choose from", mend)
    if len(raw) > MAX_CHOICES:
        raise place.error(f"choice takes at most {MAX_CHOICES:,} values", "Use draws_from.")
    weights: dict[float, float] = {}
    if not isinstance(raw, Mapping):
        for index, item in enumerate(raw):
            value = _number(item, place / index)
            weights[value] = weights.get(value, 0.0) + 1.0
        return weights
    for key, weight in raw.items():
        value = _number(key, place / key)
        if value in weights:
            raise (place / key).error(f"the value {_show(value)} is given twice", "Keep one.")
        weights[value] = _finite(weight, place / key)
        if weights[value] < 0:
            raise (place / key).error("a weight cannot be negative", mend)
    if not 0 < sum(weights.values()) < math.inf:
        raise place.error("the weights must add up to a finite number above 0", mend)
    return weights


def _normalise(weights: list[float]) -> list[float]:
    total = math.fsum(weights)
    # Dividing again could move the last bit, and `as_data` must parse back to the same.
    return weights if abs(total - 1) < 1e-12 else [weight / total for weight in weights]


def _number(raw: Any, place: Place) -> float:
    try:
        return float(parse_number(raw))
    except ValueError as error:
        raise place.error(str(error), "A distribution takes plain numbers, such as 2.5.") from None


def _finite(raw: Any, place: Place) -> float:
    number = _number(raw, place)
    if not math.isfinite(number):
        raise place.error(f"{number} is not a finite number", "Give a finite one here.")
    return number


def _show(number: float) -> str:
    return f"{number:.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:.6g}"
