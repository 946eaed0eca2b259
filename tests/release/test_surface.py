"""What users' programs rely on. These lists may grow, but no entry may change or go."""

import inspect

from remake_docs import json_schemas

import ensemble
from ensemble.api.model import ModelFunction
from ensemble.api.options import Options
from ensemble.cli.commands import ensemble as commands
from ensemble.execution.cluster_file import ClusterFile
from ensemble.language.expressions import FUNCTIONS
from ensemble.language.reading import built_in_names
from ensemble.study.distributions.distribution import KINDS
from ensemble.study.series.rows import SeriesEntry

NAMES = (
    "EnsembleWarning InputError RunError StepModel __version__ backtest decide fit load "
    "load_model plots run sensitivity table to_arviz"
)
SIGNATURES = {
    "run": "(study, **options)",
    "sensitivity": "(study, *, methods=(), targets=(), **options)",
    "fit": "(study, *, data=None, until=None, **options)",
    "backtest": "(study, *, data=None, start=None, until=None, observed=None, **options)",
    "decide": "(study, **options)",
    "load": "(folder)",
    "table": "(result, group)",
    "to_arviz": "(result)",
    "load_model": "(model)",
    "StepModel": "(*, initial, step, parameters, outputs)",
}
PLOTS = {
    "bands": "(result, output=None, scenario=None, *, ax=None)",
    "by_stratum": "(result, output=None, scenario=None, *, ax=None)",
    "comparison": "(result, metric=None, *, ax=None)",
    "course": "(result, output=None, region=None, *, ax=None)",
    "daily_indices": "(result, output=None, scenario=None, *, ax=None)",
    "fit": "(result, column=None, region=None, forecast=False, *, ax=None)",
    "flow_diagram": "(result, *, ax=None)",
    "heat_map": "(result, scenario=None, index=None, *, ax=None)",
    "indices": "(result, target=None, scenario=None, index=None, *, ax=None)",
    "peaks": "(result, output=None, scenario=None, *, ax=None)",
    "scenario_bands": "(result, output=None)",
    "scenarios": "(result, output=None, *, ax=None)",
}
OPTIONS = (
    "output draws seed engine precision device workers scheduler cluster report netcdf overwrite "
    "progress draws_as"
)
JOB = "-o --output --draws --seed --workers --scheduler --cluster --no-report --netcdf --overwrite"
FLAGS = {
    "run": f"{JOB} --draws-as --engine --precision --device",
    "sensitivity": f"{JOB} --engine --precision --device --method --target",
    "fit": f"{JOB} --draws-as --data --until",
    "backtest": f"{JOB} --data --from --until --observed",
    "decide": f"{JOB} --draws-as --engine --precision --device",
    "explore": "--port --no-browser --draws --seed",
    "data": "--column --date --where --date-order --sheet --add-rows --absent-rows "
    "--week-system --keep-totals --count-rows --week --year --dated-by --as-of --versions",
    "score": "--target --column --span-days",
    "report": "--draws-as --netcdf --overwrite",
    "models": "--source",
    "check": "",
    "new": "",
    "doctor": "",
}
MODEL_KEYS = {
    "ModelFile": "kinds contacts populations "
    "about source days integrator step strata parameters compartments flows capacity "
    "counters derived outputs labels units events",
    "ParameterEntry": "default default_for by min max whole about",
    "CompartmentEntry": "initial dwell",
    "DwellEntry": "mean order fixed uniform gamma lognormal weibull table longest start",
    "WeibullEntry": "mean sd shape scale",
    "MeanAndSd": "mean sd",
    "FlowEntry": "name from to rate people_per_day limit share only move supply order coverage "
    "covered signed noise",
    "EventEntry": "name from to only move share on_days every_days from_day until_day",
    "CounterEntry": "initial change by",
    "CapacityEntry": "pools priority order",
    "ClaimEntry": "who gets",
}
STUDY_KEYS = {
    "StudyFile": "model title days start_date draws keep seed sampling stochastic integrator step "
    "dwell strata contacts parameters correlations draws_from outputs by thresholds scenarios "
    "record_every_days outbreak_size sensitivity fit country year goal peaks "
    "transition_probability",
    "StrataEntry": "table sheet columns labels values source where add_rows by label_column",
    "ContactsEntry": "matrix settings source sheet over transpose reciprocal bands band_years "
    "column",
    "CorrelationEntry": "between correlation",
    "DrawsFromEntry": "path sheet region shuffle restart",
    "ThresholdEntry": "output above",
    "ScenarioEntry": "parameters interventions",
    "InterventionEntry": "parameter set scale strata from_day until_day from_date until_date "
    "ramp_days when name for_days",
    "TriggerEntry": "output above off_below local",
    "GoalSection": "minimise maximise minimize maximize subject_to",
    "ConstraintEntry": "mean_of chance_of quantile worst of at_most at_least",
    "SensitivitySection": "methods targets groups second_order daily interval_width",
    "FitSection": "data sheet date date_order region where add_rows until window_days from_data "
    "observe random_walk method chains warmup starts forecast absent_rows week_system "
    "shared pooled seasons keep_totals count_rows week year as_of versions particles",
    "ObserveEntry": "output values errors noise reporting weekday_effects every_days forecast_as "
    "late_reports covers dated_by",
    "WalkEntry": "every_days sd drift return_days shared yearly",
    "WalkPart": "sd return_days",
    "SeasonsEntry": "start days leave_out",
    "Period": "first last",
    "FromDataEntry": "column first table sheet region where",
    "ForecastEntry": "days weeks ending hub",
    "HubEntry": "model samples tasks",
}
SERIES_KEYS = (
    "series column date by where sheet date_order week_system empty between after repeat_days "
    "until_day until_date week year dated_by"
)
CLUSTER_KEYS = (
    "jobs cores memory walltime interface partition account qos reservation constraint gres logs"
)


def words(text):
    return set(text.split())


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    own = [p for p in bare if p.kind != p.KEYWORD_ONLY or p.name not in Options.model_fields]
    options = [inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)] * (own != bare)
    return str(inspect.Signature(own + options))


def test_python_names_and_signatures():
    assert set(ensemble.__all__) == words(NAMES)
    assert {name: signature(getattr(ensemble, name)) for name in SIGNATURES} == SIGNATURES
    assert {n: signature(getattr(ensemble.plots, n)) for n in ensemble.plots.__all__} == PLOTS
    assert set(Options.model_fields) == words(OPTIONS)
    assert {name for name in dir(ModelFunction) if name[0] != "_"} == {"parameters", "simulate"}
    simulate = "(self, parameters=None, *, days=None, outputs=None, by=())"
    assert signature(ModelFunction.simulate) == simulate


def test_commands_and_flags():
    found = {
        name: {flag for option in command.params for flag in option.opts if flag[0] == "-"}
        for name, command in commands.commands.items()
    }
    assert found == {name: words(flags) for name, flags in FLAGS.items()}


def test_file_keys():
    schema = json_schemas()["study"]
    sections = {"StudyFile": schema, **schema["$defs"]}
    found = {name: set(section["properties"]) for name, section in sections.items()}
    assert found == {name: words(keys) for name, keys in (MODEL_KEYS | STUDY_KEYS).items()}
    assert set(SeriesEntry.model_fields) == words(SERIES_KEYS)
    assert set(ClusterFile.model_fields) == words(CLUSTER_KEYS)


def test_names_inside_files():
    assert set(KINDS) == words(
        "uniform loguniform normal lognormal gamma beta triangular exponential integers choice "
        "weibull"
    )
    assert set(FUNCTIONS) == words(
        "abs arctan cos exp floor log sin sqrt tanh min max mix dominant mean_days if total spread "
        "mod same"
    )
    assert set(built_in_names()) == words(
        "age_triage delphi incubation_queue seiir seiird seir seir_testing seirs sir"
    )
