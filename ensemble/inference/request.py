"""Reads a study's `fit` section, and checks it against the model."""

import datetime
import re
from dataclasses import dataclass, field

import numpy as np

from ensemble.inference.hub_tasks import HubTasks
from ensemble.inference.observed_strata import read_observed
from ensemble.inference.pooling_request import (
    DEFAULT_WALK_SD,
    Extras,
    add_positive,
    is_joint,
    read_pooling,
)
from ensemble.inference.schema import MAX_DRAWS, THINNED, FitSection
from ensemble.inputs.frames import Frame, TableSource, locate_table
from ensemble.inputs.place import Place
from ensemble.inputs.text import resolve_path
from ensemble.inputs.yaml.schema import validate
from ensemble.language.expressions import Tree
from ensemble.language.model import Parameter
from ensemble.study import settings
from ensemble.study.cell_names import path_safe
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.scenarios.reading import check_changeable
from ensemble.study.study import Study

DEFAULT_DRAWS = 2000
_UNBOUNDED = Parameter(np.zeros(()))
_DEFAULT_NOISE = {
    "negative_binomial": {"exponential": {"mean": 0.2}},
    "lognormal": {"exponential": {"mean": 0.3}},
    "rounded_normal": {"exponential": {"mean": 0.3}},
}


@dataclass(frozen=True, eq=False)
class FitRequest:
    """A checked `fit` section, with the caller's overrides applied.

    `until` is the last date of data that the fit may see. `extras` are the values that are not
    parameters of the model, such as "cases.noise" and "R.walk_sd". `hub_tasks` holds the forecast
    hub's rules, if the study names its tasks.json. A column that observes only some strata has
    their indicator in `strata`, and the output's plain name in `section`.
    """

    section: FitSection
    place: Place
    data: TableSource | None
    until: datetime.date | None
    extras: Extras
    chains: int
    draws_per_chain: int
    hub_tasks: HubTasks | None = None
    strata: dict[str, Tree] = field(default_factory=dict)

    @property
    def outputs(self) -> list[str]:
        """The model's outputs that the data observe."""
        return [entry.output for entry in self.section.observe.values()]

    @property
    def days_ahead(self) -> int:
        forecast = self.section.forecast
        return 0 if forecast is None else forecast.days or 7 * (forecast.weeks or 0)


def read_request(
    study: Study, data: TableSource | None = None, until: object = None, draws: int | None = None
) -> FitRequest:
    """Checks the study's `fit` section. `data`, `until` and `draws` override the study's own."""
    place = study.place / "fit"
    if not study.data.get("fit"):
        raise study.place.error(
            'this study has no "fit" section',
            "Add one that maps a data column to an output: fit: {observe: {COLUMN: OUTPUT}}.",
        )
    section = validate(FitSection, study.data["fit"], place)
    _check_study(study, section, place)
    section = _with_method(study, section, place)
    if section.count_rows:
        section = _observing_counts(section, place)
    flags = validate(FitSection, {"observe": {"_": "_"}, "until": until}, Place("option"))
    extras: Extras = {}
    observe = {}
    strata: dict[str, Tree] = {}
    for column, entry in section.observe.items():
        here, name = place / "observe" / column, path_safe(column)
        output, chosen = read_observed(study, entry.output, here / "output")
        observe[column] = entry.model_copy(update={"output": output})
        strata |= {} if chosen is None else {column: chosen}
        if name.strip(".") in ("", "chain", "draw", "region") or name.startswith("."):
            raise here.error(f'a column named "{column}" cannot be stored', "Rename it.")
        if entry.every_days and entry.values == "levels":
            raise (here / "every_days").error("levels cannot be added up over days", "Remove it.")
        if entry.covers and entry.values != "counts":
            raise (here / "covers").error(
                "only counts cover a span of days", 'Set "values: counts", or remove this.'
            )
        has_noise = entry.errors not in ("poisson", "binomial")
        if not has_noise and entry.noise is not None:
            family = entry.errors.replace("poisson", "Poisson")
            raise (here / "noise").error(f"{family} errors have no noise to set", "Remove it.")
        if entry.errors == "normal" and entry.noise is None:
            raise here.error('normal errors need "noise": their sd, or a prior for it')
        if entry.errors == "rounded_normal" and entry.noise == 0:
            extras[f"{name}.noise"] = 0.0
        elif has_noise:
            noise = _DEFAULT_NOISE[entry.errors] if entry.noise is None else entry.noise
            add_positive(extras, f"{name}.noise", noise, here / "noise")
        add_positive(extras, f"{name}.reporting", entry.reporting, here / "reporting")
        if entry.errors in THINNED:
            _check_thinned(study, section, column, extras, here)
    section = section.model_copy(update={"observe": observe})
    for name, walk in section.random_walk.items():
        here = place / "random_walk" / name
        settings.known_parameter(study.model, name, here)
        check_changeable(study.model, name, here)
        sd = DEFAULT_WALK_SD if walk.sd is None else walk.sd
        add_positive(extras, f"{name}.walk_sd", sd, here / "sd")
        drift = f"{name}.walk_drift"
        extras[drift] = settings.read_value(drift, _UNBOUNDED, walk.drift, here / "drift")
    extras |= read_pooling(study, section, extras, place)
    priors = {unknown.name: unknown.distribution for unknown in study.scenarios[0].unknowns}
    for name, prior in (priors | extras).items():
        if (frozen := getattr(prior, "frozen", None)) and not study.layout.stochastic:
            raise place.error(
                f"{name} has the prior {frozen.name}, and a fit needs its density's gradient",
                "Use SciPy's norm, truncnorm, halfnorm, uniform, triang or expon, or its lognorm, "
                "gamma, weibull_min, loguniform or beta without loc (and beta without scale).",
            )

    total = draws or (study.draws if study.draws_set_in_file else DEFAULT_DRAWS)
    chains = 1 if section.method == "laplace" else section.chains
    if not 4 * chains <= total <= MAX_DRAWS:
        raise (study.place / "draws").error(f"a fit takes {4 * chains} to {MAX_DRAWS:,} draws")
    hub = section.forecast.hub if section.forecast else None
    if hub and hub.samples > total:
        raise (place / "forecast" / "hub" / "samples").error(
            f"the fit has only {total:,} draws", "Ask for fewer samples, or more draws."
        )
    path = data or (locate_table(study.folder, section.data) if section.data else None)
    if isinstance(path, Frame):
        keys = list(filter(None, [*section.where, section.date, section.region]))
        by_first = all(entry.dated_by == "first_day" for entry in section.observe.values())
        path = path.dated(next(iter(section.observe)), keys, "first" if by_first else "last")
    return FitRequest(
        section,
        place,
        path,
        flags.until or section.until,
        extras,
        chains,
        -(-total // chains),
        hub_tasks=HubTasks(resolve_path(study.folder, hub.tasks)) if hub and hub.tasks else None,
        strata=strata,
    )


def _check_thinned(
    study: Study, section: FitSection, column: str, extras: Extras, here: Place
) -> None:
    """Checks a column whose errors take `reporting` as each person's chance of being reported."""
    entry, name = section.observe[column], path_safe(column)
    errors, other = f"{entry.errors} errors", 'set "errors: negative_binomial".'
    reporting = extras[f"{name}.reporting"]
    if (reporting.high if isinstance(reporting, Distribution) else reporting) > 1:
        raise (here / "reporting").error(
            f'with {errors}, "reporting" is a probability, but this can be above 1',
            f'Write 70% as 0.7, and give a prior "max: 1". Or {other}',
        )
    if reporting == 1 and not extras.get(f"{name}.noise") and not study.layout.stochastic:
        raise here.error(
            f"{errors} that report everyone must equal the output, and without chance none does",
            f'Set "reporting" below 1, or "stochastic: true". Or {other}',
        )
    for key in ["late_reports", *["weekday_effects"] * (entry.errors == "binomial")]:
        if getattr(entry, key):
            raise (here / key).error(f'{errors} cannot have "{key}"', f"Remove it, or {other}")
    if is_joint(section):
        raise (here / "errors").error(
            f"a joint fit cannot have {errors}", f"Fit each region and season alone, or {other}"
        )


def _observing_counts(section: FitSection, place: Place) -> FitSection:
    """Makes every column a count, as it must be when the rows of a line list are counted."""
    observe = {}
    for column, entry in section.observe.items():
        if "values" in entry.model_fields_set and entry.values != "counts":
            raise (place / "observe" / column / "values").error(
                "counted rows are new cases on each date", 'Set "values: counts", or remove this.'
            )
        observe[column] = entry.model_copy(update={"values": "counts"})
    return section.model_copy(update={"observe": observe})


def _with_method(study: Study, section: FitSection, place: Place) -> FitSection:
    """Gives a stochastic study the particle filter, and refuses the keys of the other kind."""
    stated, mend = section.model_fields_set, 'Remove it, or "stochastic".'
    if not study.layout.stochastic:
        if section.particles or section.method == "particle_mcmc":
            raise (place / ("particles" if section.particles else "method")).error(
                "a particle filter is for a model with chance", 'Set "stochastic: true".'
            )
        return section
    if study.model.functions:
        raise (study.place / "stochastic").error(
            "the particle filter cannot run your own step function", "Write it as a model file."
        )
    if "method" in stated and section.method != "particle_mcmc":
        raise (place / "method").error(
            f"{section.method} needs gradients, which a model with chance does not have", mend
        )
    if section.random_walk:
        raise (place / "random_walk").error(
            "a fit with chance cannot have a random walk",
            f'{mend} "noise" on a flow\'s rate, or an intervention, also lets a rate vary.',
        )
    for key in ("shared", "pooled", "seasons"):
        if getattr(section, key):
            raise (place / key).error("a fit with chance takes each region and season alone", mend)
    return section.model_copy(update={"method": "particle_mcmc"})


def _check_study(study: Study, section: FitSection, place: Place) -> None:
    if study.given:
        raise (study.place / "draws_from").error(
            "a fit takes priors, not given draws", "Remove this."
        )
    baseline = study.scenarios[0]
    for unknown in baseline.unknowns:
        if unknown.distribution and unknown.distribution.discrete and not study.layout.stochastic:
            here = baseline.places.get(unknown.factor.partition("[")[0], study.place)
            raise here.error(
                f"{unknown.name} has a discrete prior, and a fit follows gradients",
                "Fix it at one value, or give it a continuous prior.",
            )
    if not (baseline.unknowns or study.layout.stochastic):
        raise (study.place / "parameters").error(
            "nothing is left to fit", "Give a parameter a prior."
        )
    for name, entry in section.from_data.items():
        here = place / "from_data" / name
        if settings.known_parameter(study.model, name, here).by or name in baseline.places:
            raise here.error(
                f"{name} is set elsewhere, or differs by stratum", "Set it in one place."
            )
        if entry.table is None and (entry.sheet or entry.region or entry.where):
            raise here.error('"sheet", "region" and "where" apply to a "table"', "Name one.")
        if (entry.column is None and entry.table is None) == (entry.first is None):
            raise here.error("give a column's name, or {first: COLUMN} for its value on day 0")
        shaping = [e for dwell in study.model.dwells.values() for e in dwell.structural_arguments]
        if name in study.layout.names.roots_of(shaping):
            raise here.error(f"{name} sets the stages of a delay, so it cannot differ by region")
    if section.window_days and study.start_date:
        raise (place / "window_days").error(
            '"window_days" and "start_date" both set day 0', "Keep one."
        )
    if forecast := section.forecast:
        if (forecast.days is None) == (forecast.weeks is None):
            raise (place / "forecast").error('a forecast needs either "days" or "weeks"')
        if forecast.hub and forecast.days:
            raise (place / "forecast" / "hub").error("hubs forecast weeks", 'Give "weeks".')
        if forecast.hub and not re.fullmatch(r"\w[\w+]{0,49}-[\w+]{1,50}", forecast.hub.model):
            raise (place / "forecast" / "hub").error(
                "a hub knows a model as TEAM-MODEL", "Use letters, digits and _, with one hyphen."
            )
        targets = [entry.forecast_as for entry in section.observe.values() if entry.forecast_as]
        if len(set(targets)) < len(targets):
            raise (place / "observe").error(
                "two columns are forecast under one name", "Rename one."
            )
