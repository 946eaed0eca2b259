"""The keys of a model file."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from ensemble.inputs.yaml.schema import Flag, Names, Number, Strict, Text, Whole

MAX_DAYS = 365_250

Formula = Annotated[Any, WithJsonSchema({"type": ["string", "number"]})]
Days = Annotated[Whole, Field(ge=1, le=MAX_DAYS)]
Integrator = Literal["euler", "rk4"]
TransitionProbability = Literal["linear", "exponential"]
KindWord = Literal["amount", "intensity", "stock", "flow", "total"]


class Shortened(BeforeValidator):
    """Expands a short form, which the JSON Schema then allows too."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"anyOf": [handler(schema), {"not": {"type": "object"}}]}


def short_for(key: str) -> BeforeValidator:
    """Let a bare value stand for a mapping with this one key."""

    def expand(raw: Any) -> Any:
        return raw if isinstance(raw, dict) else {} if raw is None else {key: raw}

    return Shortened(expand)


class ParameterEntry(Strict):
    default: Any
    by: Names = Field(default_factory=list)
    min: Number | None = None
    max: Number | None = None
    whole: Flag = False
    default_for: Text = ""
    about: Text = ""


class MeanAndSd(Strict):
    mean: Formula
    sd: Formula


class WeibullEntry(Strict):
    mean: Formula = None
    sd: Formula = None
    shape: Formula = None
    scale: Formula = None


class DwellEntry(Strict):
    mean: Formula = None
    order: Formula = None
    fixed: Formula = None
    uniform: Annotated[list[Formula], Field(min_length=2, max_length=2)] | None = None
    gamma: MeanAndSd | None = None
    lognormal: MeanAndSd | None = None
    weibull: WeibullEntry | None = None
    table: dict[Text, Formula] | None = None
    longest: Days | None = None
    start: Literal["spread", "fresh"] | None = None


class CompartmentEntry(Strict):
    initial: Formula = 0
    dwell: Any = None


class _Movement(Strict):
    name: Text | None = None
    source: Names | None = Field(None, alias="from")
    to: Text | None = None
    only: dict[Text, Names] = Field(default_factory=dict)
    move: dict[Text, Any] = Field(default_factory=dict)


class MatrixEntry(Strict):
    matrix: Any
    sheet: Text | None = None
    column: Text | None = None
    transpose: Flag | None = None


class EventEntry(_Movement):
    share: Formula = None
    on_days: Annotated[Any, WithJsonSchema({"type": ["array", "string", "number"]})] = None
    every_days: Formula = None
    from_day: Formula = None
    until_day: Formula = None


class FlowEntry(_Movement):
    rate: Formula = None
    noise: Formula = None
    people_per_day: Formula = None
    limit: Literal["hard", "fuzzy"] | None = None
    signed: Flag = False
    share: Any = None
    supply: Formula = None
    order: dict[Text, Names] = Field(default_factory=dict)
    coverage: Formula = None
    covered: Formula = None


class CounterEntry(Strict):
    initial: Formula = 0
    change: Formula
    by: Names | None = None


class ClaimEntry(Strict):
    who: Text
    gets: Names


class CapacityEntry(Strict):
    pools: dict[Text, Formula]
    priority: list[ClaimEntry]
    order: dict[Text, Names] = Field(default_factory=dict)


class ModelFile(Strict):
    about: Text = ""
    source: Text = ""
    days: Days = 365
    integrator: Integrator = "euler"
    step: Number = 1
    strata: dict[Text, Names] = Field(default_factory=dict)
    parameters: dict[Text, Annotated[ParameterEntry, short_for("default")]] = Field(
        default_factory=dict
    )
    compartments: dict[Text, Annotated[CompartmentEntry, short_for("initial")]]
    populations: dict[Text, Names] = Field(default_factory=dict)
    flows: list[FlowEntry]
    events: list[EventEntry] = Field(default_factory=list)
    capacity: CapacityEntry | None = None
    counters: dict[Text, Annotated[CounterEntry, short_for("change")]] = Field(default_factory=dict)
    derived: dict[Text, Formula] = Field(default_factory=dict)
    # As in a study file, and read with the study, since it depends on the population.
    contacts: Any = None
    outputs: Names = Field(default_factory=list)
    kinds: dict[Text, KindWord] = Field(default_factory=dict)
    labels: dict[Text, Text] = Field(default_factory=dict)
    units: dict[Text, Text] = Field(default_factory=dict)
