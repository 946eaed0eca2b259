"""Checks the keys that say what regions and seasons have in common, and reads their priors."""

import numpy as np

from ensemble.errors import suggest
from ensemble.inference.schema import FitSection
from ensemble.inputs.place import Place
from ensemble.language.model import Parameter
from ensemble.study import settings
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.study import Study

# The values of a fit that are not parameters of the model, by name: each a number or a prior.
Extras = dict[str, float | Distribution]
DEFAULT_WALK_SD = {"lognormal": {"median": 0.1, "sigma": 0.5}}
# In sds of the unknown's own prior.
_DEFAULT_SPREAD = {"lognormal": {"median": 0.4, "sigma": 0.8}}
_POSITIVE = Parameter(np.zeros(()), low=0)


def is_joint(section: FitSection) -> bool:
    """Whether all regions and seasons are fitted together, as one hierarchical model."""
    walks = section.random_walk.values()
    parts = any(walk.shared or walk.yearly for walk in walks)
    return bool(section.shared or section.pooled or section.seasons or parts)


def spread_names(section: FitSection, unknown: str) -> dict[str, str]:
    """Names the sds of a pooled unknown's random effects, by the level at which each applies."""
    levels = ["own", "region", "season"] if section.seasons and section.region else ["own"]
    return {k: f"{unknown}.spread" if k == "own" else f"{unknown}.{k}_spread" for k in levels}


def unknowns_named(name: str, unknowns: list[str]) -> list[str]:
    """Finds the unknowns that `name` means. A parameter's name means those of all its strata."""
    return [unknown for unknown in unknowns if name in (unknown, unknown.partition("[")[0])]


def add_positive(extras: Extras, name: str, raw: object, here: Place) -> None:
    """Reads a positive number or a continuous prior into `extras[name]`."""
    extras[name] = value = settings.read_value(name, _POSITIVE, raw, here)
    if value == 0 or (isinstance(value, Distribution) and value.discrete):
        raise here.error(f"{name} must be above 0, or have a continuous distribution")


def read_pooling(study: Study, section: FitSection, extras: Extras, place: Place) -> Extras:
    """Returns the hyperparameters of the walks and pooled unknowns that are not yet in `extras`."""
    found: Extras = {}
    for name, walk in section.random_walk.items():
        here = place / "random_walk" / name
        if walk.return_days is not None:
            add_positive(found, f"{name}.walk_return_days", walk.return_days, here / "return_days")
        for key, part in (("shared", walk.shared), ("yearly", walk.yearly)):
            if part:
                sd = DEFAULT_WALK_SD if part.sd is None else part.sd
                add_positive(found, f"{name}.{key}_sd", sd, here / key / "sd")
                if part.return_days is not None:
                    there = here / key / "return_days"
                    add_positive(found, f"{name}.{key}_return_days", part.return_days, there)
    if not is_joint(section):
        return found
    _check_joint(study, section, place)
    unknowns = [u.name for u in study.scenarios[0].unknowns if u.distribution]
    unknowns += [
        name
        for name, value in extras.items()
        if isinstance(value, Distribution) and not name.endswith(".walk_sd")
    ]
    taken: set[str] = set()
    for key, names in (("shared", section.shared), ("pooled", section.pooled)):
        for i, name in enumerate(names):
            here = place / key / i
            if not (named := unknowns_named(name, unknowns)):
                raise here.error(
                    f'"{name}" is not an unknown that can be {key}',
                    f"It needs a prior. {suggest(name, unknowns)}",
                )
            if taken & set(named):
                raise here.error(f'"{name}" is shared or pooled twice', "Name it once.")
            taken |= set(named)
            for unknown in named if key == "pooled" else ():
                for spread in spread_names(section, unknown).values():
                    add_positive(found, spread, _DEFAULT_SPREAD, here)
    return found


def _check_joint(study: Study, section: FitSection, place: Place) -> None:
    if section.method != "laplace":
        raise (place / "method").error(
            "NUTS cannot fit regions or seasons together", 'Set "method: laplace".'
        )
    if not (section.region or section.seasons):
        raise place.error(
            "there is one series, so nothing can be shared or pooled",
            'Name the column of regions as "region", or set "seasons".',
        )
    if study.correlation([u.factor for u in study.scenarios[0].unknowns]) is not None:
        raise place.error(
            "correlated priors cannot be used when regions or seasons are fitted together",
            "Remove the correlations.",
        )
    if not section.seasons:
        return
    here = place / "seasons"
    if study.start_date:
        raise here.error('"seasons" and "start_date" both set day 0', "Keep one.")
    for name, source in section.from_data.items():
        if source.first:
            raise (place / "from_data" / name).error(
                '"first" gives one value, and each season needs its own', f"Give {name} a prior."
            )
    for i, period in enumerate(section.seasons.leave_out):
        if period.last < period.first:
            raise (here / "leave_out" / i).error("this period ends before it begins", "Swap them.")
