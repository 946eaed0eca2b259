"""The keys of a study file."""

from typing import Annotated, Any, Literal

from pydantic import Field, SkipValidation, WithJsonSchema

from ensemble.inputs.yaml.schema import (
    OR_FRAME,
    Day,
    Flag,
    Names,
    Number,
    Strict,
    TableReference,
    Text,
    Whole,
)
from ensemble.language.schema import Days, Integrator, TransitionProbability, short_for
from ensemble.study.distributions.sampling import MAX_DRAWS

MAX_SCENARIOS = 200
MAX_INTERVENTIONS = 200
MAX_SETTINGS = 20


class StrataEntry(Strict):
    table: TableReference | None = None
    sheet: Text | None = None
    columns: dict[Text, Text] | None = None
    label_column: Text | None = None
    where: dict[Text, Text | None] = Field(default_factory=dict)
    add_rows: Flag = False
    by: Names = Field(default_factory=list)
    labels: Names | None = None
    values: dict[Text, Annotated[list[Number], OR_FRAME]] = Field(default_factory=dict)
    source: Text = ""


class SettingEntry(Strict):
    matrix: Any
    sheet: Text | None = None


class ContactsEntry(Strict):
    matrix: Any = None
    settings: dict[Text, Any] = Field({}, max_length=MAX_SETTINGS)
    source: Text = ""
    sheet: Text | None = None
    column: Text | None = None
    over: Text | None = None
    transpose: Flag = False
    reciprocal: Flag = False
    bands: Any = None
    band_years: Annotated[Number, Field(gt=0)] | None = None


class TriggerEntry(Strict):
    output: Text
    above: Any
    off_below: Any = None
    local: Annotated[Any, WithJsonSchema({"type": ["boolean", "string", "array"]})] = False


class InterventionEntry(Strict):
    name: Text | None = None
    parameter: Text
    set: Any = None
    scale: Any = None
    strata: dict[Text, Names] = Field(default_factory=dict)
    from_day: Any = None
    until_day: Any = None
    from_date: Day | None = None
    until_date: Day | None = None
    for_days: Any = None
    ramp_days: Any = None
    when: TriggerEntry | None = None


class ScenarioEntry(Strict):
    parameters: dict[Text, Any] = Field(default_factory=dict)
    interventions: list[InterventionEntry] = Field([], max_length=MAX_INTERVENTIONS)


class ThresholdEntry(Strict):
    output: Text
    above: Any


class CorrelationEntry(Strict):
    between: Annotated[list[Text], Field(min_length=2, max_length=2)]
    correlation: Annotated[Number, Field(gt=-1, lt=1)]


class DrawsFromEntry(Strict):
    path: TableReference
    sheet: Text | None = None
    region: Text | None = None
    shuffle: Flag | None = None
    restart: Flag | None = None


class StudyFile(Strict):
    model: Any
    title: Text = ""
    days: Days | None = None
    record_every_days: Days = 1
    start_date: Day | None = None
    draws: Annotated[Whole, Field(ge=1, le=MAX_DRAWS)] | None = None
    keep: Annotated[Whole, Field(ge=0)] = 10_000
    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    sampling: Literal["sobol", "random", "latin_hypercube"] = "sobol"
    stochastic: Flag = False
    transition_probability: TransitionProbability = "linear"
    outbreak_size: Annotated[Number, Field(gt=0)] | None = None
    integrator: Integrator | None = None
    step: Number | None = None
    dwell: dict[Text, Any] = Field(default_factory=dict)
    strata: dict[Text, Any] = Field(default_factory=dict)
    # Or a list of them, which `listed_contacts` tells from a list of rows.
    contacts: SkipValidation[Annotated[ContactsEntry, short_for("matrix")] | None] = None
    country: Text | None = None
    year: Whole | None = None
    parameters: dict[Text, Any] = Field(default_factory=dict)
    correlations: list[CorrelationEntry] = Field(default_factory=list)
    draws_from: Annotated[DrawsFromEntry, short_for("path")] | None = None
    outputs: Names = Field(default_factory=list)
    by: Names = Field(default_factory=list)
    peaks: Literal["daily", "every_step"] = "daily"
    thresholds: dict[Text, ThresholdEntry] = Field(default_factory=dict)
    scenarios: dict[Text, Annotated[ScenarioEntry, short_for("parameters")]] = Field(
        {}, max_length=MAX_SCENARIOS
    )
    # These are read by the analyses that they belong to.
    sensitivity: Any = None
    fit: Any = None
    goal: Any = None
