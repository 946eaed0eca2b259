"""The keys of a study's `fit` section. `request.py` checks them against the model.

The classes have no docstrings, since pydantic would copy them into the published JSON Schema.
"""

import datetime
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from ensemble.inputs.yaml.schema import Day, Flag, Strict, TableReference, Text, Whole
from ensemble.language.schema import Shortened, short_for

MAX_DRAWS = 100_000
MAX_PARTICLES = 1_000_000
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
ErrorFamily = Literal[
    "poisson", "negative_binomial", "binomial", "rounded_normal", "normal", "lognormal"
]
#: The families in which each person is reported with the probability `reporting`.
THINNED = ("binomial", "rounded_normal")
#: The families whose reports are whole numbers.
COUNTED = ("poisson", "negative_binomial", *THINNED)

Count = Annotated[Whole, Field(ge=1, le=10_000)]


def _one_complaint(value: object, read: ValidatorFunctionWrapHandler) -> object:
    """Gives one error message, where pydantic would give one for each member of the union."""
    try:
        return read(value)
    except ValidationError:
        raise ValueError('give a number of days, "usual" or "since_last_report"') from None


_COVERS = WrapValidator(_one_complaint)


# Fields of type `Any` hold a number or a distribution, which `study/settings.py` reads.
class ObserveEntry(Strict):
    output: Text
    values: Literal["levels", "cumulative", "counts"] = "levels"
    covers: Annotated[Count | Literal["usual", "since_last_report"] | None, _COVERS] = None
    dated_by: Literal["last_day", "first_day"] | None = None
    errors: ErrorFamily = "negative_binomial"
    noise: Any = None
    reporting: Any = 1
    weekday_effects: Flag = False
    every_days: Count | None = None
    forecast_as: Text | None = None
    late_reports: Flag | None = None


def _day_of_every_year(text: str) -> str:
    try:
        return datetime.datetime.strptime(f"2001-{text}", "%Y-%m-%d").strftime("%m-%d")
    except ValueError:
        raise ValueError('give a month and a day that every year has, such as "09-01"') from None


class WalkPart(Strict):
    sd: Any = None
    return_days: Any = None


class Period(Strict):
    first: Day
    last: Day


class SeasonsEntry(Strict):
    start: Annotated[Text, AfterValidator(_day_of_every_year)]
    days: Annotated[Whole, Field(ge=14, le=365)] = 365
    leave_out: list[Period] = Field([])


class WalkEntry(Strict):
    every_days: Count = 7
    sd: Any = None
    drift: Any = 0
    return_days: Any = None
    shared: Annotated[WalkPart, short_for("sd")] | None = None
    yearly: Annotated[WalkPart, short_for("sd")] | None = None


class FromDataEntry(Strict):
    column: Text | None = None
    first: Text | None = None
    table: TableReference | None = None
    sheet: Text | None = None
    region: Text | None = None
    where: dict[Text, Text | None] = Field({})


class HubEntry(Strict):
    model: Text = "ensemble-fit"
    samples: Annotated[Whole, Field(ge=0, le=MAX_DRAWS)] = 0
    tasks: Text | None = None


def _hub_or_flag(value: object) -> object:
    """Expands the short forms `hub: true` and `hub: TEAM-MODEL`."""
    if isinstance(value, str) and value.lower() in ("true", "yes", "on", "false", "no", "off"):
        value = value.lower() in ("true", "yes", "on")
    if isinstance(value, bool):
        return {} if value else None
    return {"model": value} if isinstance(value, str) else value


class ForecastEntry(Strict):
    days: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    weeks: Annotated[Whole, Field(ge=1, le=150)] | None = None
    ending: Weekday = "saturday"
    hub: Annotated[HubEntry | None, Shortened(_hub_or_flag)] = None


class FitSection(Strict):
    data: TableReference | None = None
    sheet: Text | None = None
    date: Text | None = None
    week: Text | None = None
    year: Text | None = None
    as_of: Text | None = None
    versions: Literal["replace", "add"] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    week_system: Literal["cdc", "iso"] | None = None
    region: Text | None = None
    where: dict[Text, Text | None] = Field({})
    add_rows: Flag = False
    keep_totals: Flag = False
    count_rows: Flag = False
    absent_rows: Literal["missing", "zero"] = "missing"
    until: Day | None = None
    window_days: Count | None = None
    from_data: dict[Text, Annotated[FromDataEntry, short_for("column")]] = Field({})
    observe: dict[Text, Annotated[ObserveEntry, short_for("output")]] = Field(min_length=1)
    random_walk: dict[Text, Annotated[WalkEntry, short_for("sd")]] = Field({})
    shared: list[Text] = Field([])
    pooled: list[Text] = Field([])
    seasons: Annotated[SeasonsEntry, short_for("start")] | None = None
    method: Literal["nuts", "laplace", "particle_mcmc"] = "nuts"
    particles: Annotated[Whole, Field(ge=1, le=MAX_PARTICLES)] | None = None
    chains: Annotated[Whole, Field(ge=2, le=64)] = 4
    warmup: Annotated[Whole, Field(ge=100, le=100_000)] = 500
    starts: Annotated[Whole, Field(ge=1, le=256)] = 8
    forecast: ForecastEntry | None = None
