"""A value of a study that the page can change, its slider's range, and its form in the file."""

import copy
import datetime
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.numbers import parse_number
from ensemble.inputs.place import Key
from ensemble.study.distributions.distribution import Distribution

#: One number, or the two ends of a range.
Values = tuple[float, ...]

_BY_INTERVAL = ("normal", "lognormal", "gamma", "weibull", "beta")
_NUMBERS = {"exponential": ", mean", "choice": ", of its values in this range"}
_LOG_SCALE_RATIO = 10
_BETWEEN_ENDS = re.compile(r"\s+to\s+")


@dataclass(frozen=True, eq=False)
class StudyControl:
    """One fixed number, prior or decision of a study that a slider can change.

    Attributes:
        paths: The YAML path of each place where the study file states the value.
        inputs: The names that the kernel must take as inputs, and not compile in as constants.
        start: Its values in the study file.
        low, high: The ends of the slider.
        whole: Whether the value must be an integer.
        scenario: The scenario that it belongs to, or None if all share it.
        day_zero: If set, the value is a day number, shown as a date. This is the date of day 0.
        stays_drawn: Whether a single value must still be written as a distribution, because a
            correlation or a dwell time names it.
    """

    name: str
    about: str
    paths: tuple[tuple[Key, ...], ...]
    inputs: frozenset[str]
    start: Values
    low: float
    high: float
    whole: bool = False
    stratum: str = ""
    scenario: str | None = None
    intervention: str = ""
    distribution: Distribution | None = None
    day_zero: datetime.date | None = None
    is_decision: bool = False
    stays_drawn: bool = False

    @property
    def title(self) -> str:
        where = ", ".join(filter(None, [self.stratum, self.intervention, self.scenario]))
        return self.name + f" ({where})" * bool(where)

    @property
    def is_logarithmic(self) -> bool:
        """Whether the slider has a log scale, as a prior that spans over a factor of 10 needs."""
        kind = self.distribution.kind if self.distribution else ""
        return (
            kind in ("loguniform", "lognormal")
            and self.start[1] > _LOG_SCALE_RATIO * self.start[0] > 0
        )

    @property
    def step(self) -> float:
        step = 10.0 ** math.floor(math.log10((self.high - self.low) / 100))
        return max(step, 1.0) if self.whole else step

    @property
    def meaning(self) -> str:
        """A caption that says what the numbers are, such as "normal, 95% interval"."""
        if not self.distribution:
            return "to be decided" * self.is_decision
        kind = self.distribution.kind
        numbers = ", 95% interval" if kind in _BY_INTERVAL else _NUMBERS.get(kind, "")
        return kind + numbers + ", wherever this unknown is used" * (len(self.paths) > 1)

    def text(self, values: Values) -> str:
        if self.day_zero and math.isfinite(values[0]):
            return str(self.day_zero + datetime.timedelta(values[0]))
        return " to ".join(_number_text(value, 7) for value in values)

    def parse(self, text: str) -> Values:
        """Parse typed text. One number for a range gives equal ends."""
        try:
            if self.day_zero:
                return (float((datetime.date.fromisoformat(text.strip()) - self.day_zero).days),)
            values = tuple(map(parse_number, _BETWEEN_ENDS.split(text.strip())))
        except ValueError as error:
            cause = f'"{shorten(text)}" is no date' if self.day_zero else str(error)
            raise InputError(f"{self.name}: {cause}", self._example) from None
        if len(values) > len(self.start):
            raise InputError(f"{self.name} takes fewer numbers", self._example)
        return values * len(self.start) if len(values) == 1 else values

    @property
    def _example(self) -> str:
        return f"Write it like {self.text(self.start)}."

    def as_entry(self, values: Values) -> str | dict[str, object]:
        """Return the study file's entry for these values. Equal ends become a fixed number."""
        if self.day_zero:
            return self.text(values)
        numbers = [_number_text(value, 15) for value in values]
        prior = self.distribution
        if not prior or (len(values) == 2 and values[0] == values[1]):
            return {"choice": numbers[:1]} if self.stays_drawn else numbers[0]
        entry = prior.as_data()
        if prior.kind == "choice":
            return entry | {"min": numbers[0], "max": numbers[1]}
        if prior.kind == "exponential":
            return entry | {prior.kind: {"mean": numbers[0]}}
        if prior.kind in _BY_INTERVAL:
            return entry | {prior.kind: {"interval95": numbers}}
        if prior.kind == "triangular":
            mode = np.interp(prior.arguments[1], prior.arguments[::2], values)
            numbers.insert(1, _number_text(mode, 15))
        return entry | {prior.kind: numbers}


def values_of(prior: Distribution) -> Values:
    """Return the numbers that a prior's slider shows. They describe it before any truncation."""
    if prior.kind == "exponential":
        return prior.arguments
    if prior.kind in _BY_INTERVAL:
        return tuple(float(f"{end:.4g}") for end in prior.uncut().quantile([0.025, 0.975]))
    if prior.kind == "triangular":
        return prior.arguments[::2]
    return prior.low, prior.high


def with_slider_range(
    control: StudyControl, low: float, high: float, usual: float, is_duration: bool
) -> StudyControl:
    """Return the control with a slider that runs from 0 to about twice its value.

    Args:
        low, high: The least and the greatest value that the model allows.
        usual: The magnitude to assume if the control's own value is 0 or infinite.
        is_duration: Whether it sets a dwell time, whose slider must stay above 0.
    """
    finite = [value for value in control.start if math.isfinite(value)]
    if prior := control.distribution:
        if prior.kind == "beta":
            low, high = max(low, 0), min(high, 1)
        if prior.kind == "choice" and len(finite) == 2:
            low, high = finite
        elif prior.kind == "choice":
            finite = [x for x in prior.arguments[: len(prior.arguments) // 2] if math.isfinite(x)]
    size = max(map(abs, finite), default=0) or usual or 0.5
    top = _rounded_up(2 * size)
    if math.isfinite(high - low) and size > (high - low) / 20:
        top = max(abs(low), abs(high))
    bottom = -top if min(finite, default=0) < 0 or high <= 0 else 0.0
    if is_duration and finite:
        bottom = _rounded_up(min(finite) / 4)
    if control.is_logarithmic:
        bottom, top = _rounded_up(finite[0] / 10), _rounded_up(finite[1] * 10)
    bottom, top = min([max(bottom, low), *finite]), max([min(top, high), *finite])
    if control.whole:
        bottom, top = math.ceil(bottom), math.floor(top)
    return replace(control, low=bottom, high=top if top > bottom else bottom + 1)


def with_settings(
    data: Mapping[str, Any], settings: Mapping[StudyControl, Values]
) -> dict[str, Any]:
    """Return a copy of a study's data with these controls' values written in."""
    changed = copy.deepcopy(dict(data))
    for control, values in settings.items():
        for *parents, last in control.paths:
            holder: Any = changed
            for key in parents:
                if isinstance(holder, dict) and holder.get(key) is None:
                    holder[key] = {}
                holder = holder[key]
            holder[last] = control.as_entry(values)
    return changed


def _number_text(value: float, digits: int) -> str:
    if float(value).is_integer() and abs(value) < 1e15:
        return str(int(value))
    return f"{value:.{digits}g}".replace("inf", ".inf")


def _rounded_up(value: float) -> float:
    if not 1e-300 < value < 1e300:
        return value
    power = 10.0 ** math.floor(math.log10(value))
    round_numbers = (float(f"{n * power:.2g}") for n in (1, 1.5, 2, 3, 4, 5, 6, 8, 10))
    return next(number for number in round_numbers if number >= value * (1 - 1e-12))
