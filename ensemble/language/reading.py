"""Reads a model file, or a mapping with the same keys, into a checked Model."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import suggest
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.inputs.yaml.schema import validate
from ensemble.language import schema
from ensemble.language.checks import MAX_ENTRIES, check_model, check_state_size, check_strata
from ensemble.language.expressions import Expression, mapped, parse_expression
from ensemble.language.flow_reading import FlowReader, read_order
from ensemble.language.labelled_values import by_label
from ensemble.language.labels import as_indicator
from ensemble.language.model import (
    Capacity,
    Compartment,
    Counter,
    Dwell,
    Flow,
    Model,
    Parameter,
    Strata,
)
from ensemble.language.values import cells, checked_value, index_of, number_at, shape_of

MAX_STEPS_PER_DAY = 1440
DAYS_IN = {"week": 7.0, "year": 365.0}
BUILT_IN_FOLDER = Path(__file__).parent.parent / "models"


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN_FOLDER.glob("*.yaml"))


def example_study(model: str) -> Path:
    """Return the path of a built-in model's example study.

    The examples are inside the package in a wheel, and beside it in a clone.
    """
    package = BUILT_IN_FOLDER.parent
    installed = package / "configs"
    return (installed if installed.is_dir() else package.parent / "configs") / f"{model}.yaml"


def model_path(reference: str, folder: Path, place: Place) -> Path:
    """Return the file that `reference` means: a built-in model, or a path from `folder`."""
    if reference in built_in_names():
        return BUILT_IN_FOLDER / f"{reference}.yaml"
    path = folder / reference.replace("\\", "/")
    if not path.suffix and "/" not in reference:
        raise place.error(
            f'unknown model "{reference}"',
            f"{suggest(reference, built_in_names())} Or give the path of a .yaml file.",
        )
    return path


def read_model(path: Path) -> Model:
    return build_model(*read_yaml(path), path.stem, path.parent)


def build_model(data: Any, place: Place, name: str, folder: Path) -> Model:
    """Build and check a model from a model file's data. Its paths are relative to `folder`."""
    file = validate(schema.ModelFile, data, place)
    strata = {key: tuple(labels) for key, labels in file.strata.items()}
    check_strata(strata, place / "strata")
    for key, entry in file.parameters.items():
        here = place / "parameters" / key / "default"
        by = [over for over in entry.by if over in strata]
        if (default := by_label(entry.default, by, strata, here)) != entry.default:
            written = {**entry.model_dump(exclude_unset=True), "default": default}
            data = {**data, "parameters": {**data["parameters"], key: written}}
            file.parameters[key] = entry.model_copy(update={"default": default})
    by_stratum = [frozenset(entry.by) for entry in file.parameters.values()]
    check_state_size(
        sum(math.prod(shape_of(by, strata)) for by in by_stratum), place / "parameters"
    )
    compartments, counters = place / "compartments", place / "counters"
    reader = FlowReader(file, strata, folder)
    model = Model(
        name=name,
        place=place,
        about=file.about,
        source=file.source,
        days=file.days,
        integrator=file.integrator,
        steps_per_day=steps_per_day(file.step, place / "step"),
        strata=strata,
        parameters={
            key: build_parameter(key, entry, strata, place / "parameters" / key)
            for key, entry in file.parameters.items()
        },
        compartments={
            key: Compartment(
                parse_expression(entry.initial, compartments / key / "initial"),
                build_dwell(entry.dwell, compartments / key / "dwell"),
            )
            for key, entry in file.compartments.items()
        },
        populations={key: tuple(own) for key, own in file.populations.items()},
        flows=_limited(
            (f for i, e in enumerate(file.flows) for f in reader.flows(e, place / "flows" / i)),
            place / "flows",
        ),
        events=_limited(
            (f for i, e in enumerate(file.events) for f in reader.events(e, place / "events" / i)),
            place / "events",
        ),
        counters={
            key: Counter(
                parse_expression(entry.initial, counters / key / "initial"),
                parse_expression(entry.change, counters / key / "change"),
                None if entry.by is None else frozenset(entry.by),
            )
            for key, entry in file.counters.items()
        },
        derived={k: parse_expression(v, place / "derived" / k) for k, v in file.derived.items()},
        capacity=_capacity(file.capacity, place / "capacity"),
        outputs=tuple(file.outputs or file.compartments),
        labels=file.labels,
        units=file.units,
        kinds=file.kinds,
    )
    model = replace(_with_built_in_words(model), data=_with_matrices_inline(data, model))
    check_model(model)
    return model


def steps_per_day(step: float, place: Place) -> int:
    count = round(1 / step) if 0.999 / MAX_STEPS_PER_DAY <= step <= 1 else 0
    if not math.isclose(count * step, 1, rel_tol=1e-3):
        raise place.error(
            f"a step of {step:g} days does not divide a day into 1 to {MAX_STEPS_PER_DAY} steps",
            "Use 1, 0.5, 1/3, 0.25, 0.1 or the like.",
        )
    return count


def build_parameter(
    name: str, entry: schema.ParameterEntry, strata: Strata, place: Place
) -> Parameter:
    for key in entry.by:
        if key not in strata:
            raise (place / "by").error(f'unknown stratification "{key}"', suggest(key, strata))
    if list(entry.by) != [key for key in strata if key in entry.by]:
        raise (place / "by").error('"by" must name strata once each, in the order of "strata"')
    low = -math.inf if entry.min is None else entry.min
    high = math.inf if entry.max is None else entry.max
    if low > high:
        raise place.error(f"the min of {name} is above its max", "Swap them.")
    by = frozenset(entry.by)
    default = np.full(shape_of(by, strata), np.nan)
    parameter = Parameter(default, by, low, high, entry.max == math.inf, entry.whole, entry.about)
    for cell, raw, where in cells(entry.default, entry.by, strata, place / "default"):
        default[index_of(cell, strata)] = checked_value(name, parameter, raw, where)
    if np.isnan(default).any():
        raise place.error(f"{name} lacks a default for some strata", "Give one for each.")
    magnitude = sum(map(abs, default.ravel().tolist()))
    return replace(parameter, magnitude=magnitude, default_for=entry.default_for)


def build_dwell(raw: Any, place: Place, replaced: Dwell | None = None) -> Dwell | None:
    """Read a `dwell` entry. One without a mean keeps that of `replaced`, which it overrides."""
    if raw is None:
        return None
    entry = validate(schema.DwellEntry, raw if isinstance(raw, dict) else {"mean": raw}, place)
    given = entry.model_dump(exclude_none=True, exclude={"longest"})
    kinds = {"erlang" if key in ("mean", "order", "start") else key for key in given}
    start = given.pop("start", replaced and replaced.start)
    if len(kinds) != 1:
        raise place.error(
            "a dwell time needs exactly one kind",
            "Give mean (with an order and a start, if you like), fixed, uniform, gamma, "
            "lognormal, weibull or table.",
        )
    kind: Any = kinds.pop()
    inside = place if kind in ("erlang", "fixed") else place / kind
    values: Mapping[str, Any] = given if kind in ("erlang", "fixed") else given[kind]
    if kind == "weibull" and set(values) not in ({"mean", "sd"}, {"shape", "scale"}):
        raise inside.error(
            "a Weibull stay needs a mean and an sd, or a shape and a scale",
            "Write weibull: {mean: 5, sd: 2} or weibull: {shape: 2.7, scale: 5.6}.",
        )
    if kind == "uniform":
        values = dict(zip(("shortest", "longest"), values, strict=True))
    arguments = {key: parse_expression(value, inside / key) for key, value in values.items()}
    if kind == "table":
        days = _table_days(list(arguments), inside)
        arguments = dict(zip(days, arguments.values(), strict=True))
    if kind == "erlang":
        if entry.longest:
            raise (place / "longest").error('"longest" applies only to a queue', "Remove it.")
        if not arguments and replaced and replaced.kind != "erlang":
            raise (place / "start").error("a queue always starts fresh", "Remove this.")
        if not arguments and replaced:
            arguments = dict(replaced.arguments)
        if "mean" not in arguments and replaced and "mean" in replaced.arguments:
            arguments["mean"] = replaced.arguments["mean"]
        if "mean" not in arguments:
            raise place.error("this dwell time lacks a mean", "Write {mean: 5, order: 3}.")
        arguments.setdefault("order", parse_expression(1, place))
    return Dwell(kind, arguments, place, entry.longest, start)


def _table_days(keys: Sequence[str], place: Place) -> list[str]:
    days = [number_at(key, place / key) for key in keys]
    valid = all(1 <= day <= schema.MAX_DAYS and day == round(day) for day in days)
    if not days or not valid or len(set(days)) < len(days):
        raise place.error(
            "a table needs different whole days from 1, each with its probability",
            "Write {2: 0.25, 3: 0.75}.",
        )
    return [str(round(day)) for day in days]


def _limited(flows: Iterable[Flow], place: Place) -> tuple[Flow, ...]:
    """Collect the flows, but stop at the limit, since lists of sources multiply the entries."""
    found = tuple(itertools.islice(flows, MAX_ENTRIES + 1))
    if len(found) > MAX_ENTRIES:
        raise place.error(
            f"the model has more than {MAX_ENTRIES:,} entries", "Use strata for repeated parts."
        )
    return found


def _with_built_in_words(model: Model) -> Model:
    """Resolve indicators such as `age[young]`, and add `week` and `year` if they are undefined."""
    model = model.rewritten(lambda tree: mapped(tree, lambda x: as_indicator(x, model.strata)))
    own = {*model.parameters, *model.observable}
    read = {name for expression in model.expressions() for name in expression.names}
    words = {
        word: Expression(word, days, model.place)
        for word, days in DAYS_IN.items()
        if word in read - own
    }
    return replace(model, derived={**model.derived, **words}, internal=model.internal | set(words))


def _with_matrices_inline(data: Any, model: Model) -> Any:
    """Return the data with its movement matrices written out, so a stored study needs no file."""
    for flow in model.movements:
        if flow.move and flow.move.matrix is not None:
            section, i = flow.place.keys[-2:]
            move = {flow.move.over: {"matrix": flow.move.matrix.tolist()}}
            entries = [{**e, "move": move} if n == i else e for n, e in enumerate(data[section])]
            data = {**data, section: entries}
    return data


def _capacity(entry: schema.CapacityEntry | None, place: Place) -> Capacity:
    if entry is None:
        return Capacity()
    pools = {k: parse_expression(v, place / "pools" / k) for k, v in entry.pools.items()}
    claims = tuple((claim.who, pool) for claim in entry.priority for pool in claim.gets)
    return Capacity(pools, claims, read_order(entry.order, place / "order"), place)
