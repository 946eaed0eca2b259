"""The building blocks of the file schemas, and pydantic's errors in plain words."""

import datetime
import re
from numbers import Integral
from typing import Annotated, Any, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)
from pydantic_core import ErrorDetails, PydanticCustomError

from ensemble.errors import InputError, shorten, suggest
from ensemble.inputs.frames import Frame
from ensemble.inputs.numbers import describe_value, parse_number, parse_whole
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.mistakes import tight_colon

_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_ISO_DATE = re.compile(r"([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})(?:[T ]00:00(?::00(?:\.0+)?)?)?")
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_MAPPING = 'a mapping of "name: value" entries'
_KINDS = {"dict_type": _MAPPING, "model_type": _MAPPING, "list_type": "a list such as [a, b]"}


class Strict(BaseModel):
    """A section of a file: unknown keys are refused, and a key without a value is absent."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if data is None:
            return {}
        if not isinstance(data, dict):
            return data
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data:
            if key not in known and cls.model_config.get("extra") == "forbid":
                raise PydanticCustomError("unknown_key", "", {"key": str(key), "known": known})
        return {key: value for key, value in data.items() if value is not None}


def _flag(value: Any) -> bool:
    word = str(value).strip().lower()
    if word not in _FLAGS:
        raise ValueError(f"expected true or false, not {describe_value(value)}")
    return _FLAGS[word]


def _text(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise ValueError(f"expected text, not {describe_value(value)}")
    return str(value)


def _day(value: Any) -> datetime.date:
    match = _ISO_DATE.fullmatch(str(value).strip())
    if not match:
        raise ValueError(
            f"expected a date as year-month-day (2020-03-15), not {describe_value(value)}"
        )
    try:
        return datetime.date(*map(int, match.groups()))
    except ValueError:
        raise ValueError(f"{describe_value(value)} is not a day of the calendar") from None


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | Integral) else value


def _json_schema(*types: str, **more: Any) -> WithJsonSchema:
    """Declare a field's JSON Schema types. An editor parses 2020 as a number, but 15% as text."""
    return WithJsonSchema({"type": list(types), **more})


_SCALARS = ("string", "number", "boolean")

Number = Annotated[float, BeforeValidator(parse_number), _json_schema("number", "string")]
Whole = Annotated[int, BeforeValidator(parse_whole), _json_schema("integer", "string")]
Flag = Annotated[bool, BeforeValidator(_flag), _json_schema("boolean", "string")]
Text = Annotated[str, BeforeValidator(_text), _json_schema(*_SCALARS)]
# A path, or from Python a table in memory.
TableReference = Annotated[
    str | Frame,
    PlainValidator(lambda value: value if isinstance(value, Frame) else _text(value)),
    _json_schema(*_SCALARS),
]
OR_FRAME = WrapValidator(lambda value, read: value if isinstance(value, Frame) else read(value))
Day = Annotated[datetime.date, BeforeValidator(_day), _json_schema("string")]
Names = Annotated[
    list[Text],
    BeforeValidator(_as_list),
    _json_schema("array", *_SCALARS, items={"type": list(_SCALARS)}),
]

Section = TypeVar("Section", bound=BaseModel)


def validate(cls: type[Section], data: Any, place: Place) -> Section:
    """Parse `data` as a `cls`, or raise an InputError at the line of its most useful error."""
    try:
        return cls.model_validate(data)
    except ValidationError as error:
        # A misspelt or misplaced key is often why another is missing.
        rank = {"unknown_key": 0, "missing": 2}
        fault = min(error.errors(include_url=False), key=lambda one: rank.get(one["type"], 1))
        raise _plain_error(fault, place) from None


def _plain_error(fault: ErrorDetails, place: Place) -> InputError:
    kind, context, value = fault["type"], fault.get("ctx", {}), fault["input"]
    if isinstance(context.get("error"), InputError) and context["error"].where:
        return context["error"]
    around = place
    for key in fault["loc"]:
        if key != "[key]":
            around, place = place, place / key
    name = _name(place)
    if kind == "unknown_key":
        key = context["key"]
        cause = f'unknown key "{shorten(key)}"' + (f" in {name}" if place.keys else "")
        return (place / key).error(cause, suggest(key, context["known"]))
    if kind == "missing":
        return place.error(f"{_name(around)} needs {name}", f'Add "{place.keys[-1]}:" and a value.')
    if kind == "value_error":
        return place.error(f"{name}: {context['error']}")
    if kind == "literal_error":
        choices = re.findall(r"'([^']*)'", context["expected"]) or [context["expected"]]
        cause = f"{name} must be one of {', '.join(choices)}, not {describe_value(value)}"
        nearest = suggest(str(value), choices)
        return place.error(cause, nearest if nearest.startswith("Did you mean") else "")
    if kind in _KINDS:
        mistake = tight_colon(value) if isinstance(value, str) else None
        cause = f"{name} must be {_KINDS[kind]}, not {describe_value(value)}"
        return place.error(*mistake or (cause, "Check the indentation, dashes and brackets."))
    if kind in ("too_short", "too_long"):
        limit = context.get("min_length", context.get("max_length"))
        side = "at least" if kind == "too_short" else "at most"
        entries = "entry" if limit == 1 else "entries"
        return place.error(f"{name} must have {side} {limit:,} {entries}")
    for bound, words in _BOUNDS.items():
        if bound in context:
            limit = f"{context[bound]:,}".removesuffix(".0")
            shown = describe_value(value).strip('"')
            return place.error(f"{name} must be {words} {limit}, not {shown}")
    return place.error(f"{name}: {fault['msg']}")


def _name(place: Place) -> str:
    if not place.keys:
        return "the top level"
    last = place.keys[-1]
    if isinstance(last, str):
        return f'"{shorten(last)}"'
    return f"item {last + 1} of {_name(Place(place.file, place.keys[:-1]))}"
