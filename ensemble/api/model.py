"""A model as a pure function, for users' own JAX programs."""

import math
import os
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, is_constant, library
from ensemble.dynamics.control import Control
from ensemble.dynamics.feasibility import Feasibility, build_layout
from ensemble.dynamics.queue_moves import moves_in_queues, refuse_changed_stays
from ensemble.dynamics.rates import Rates
from ensemble.dynamics.scope import Layout
from ensemble.dynamics.simulation import record
from ensemble.errors import EnsembleWarning
from ensemble.inputs.frames import as_frame
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import as_yaml_data, read_yaml
from ensemble.inputs.yaml.schema import validate
from ensemble.language.labelled_values import by_label
from ensemble.language.mixing_rules import with_mixing_rules
from ensemble.language.model import Model, Parameter
from ensemble.language.names import Names
from ensemble.language.reading import model_path
from ensemble.language.splitting import split_amounts
from ensemble.language.values import cells, check_known, fault_in, index_of, number_at, shape_of
from ensemble.study.binding import Binding
from ensemble.study.model_choice import choose_model
from ensemble.study.reading import Source, read_study
from ensemble.study.schema import StudyFile
from ensemble.study.series.daily import all_series, check_series_can_run
from ensemble.study.settings import known_parameter
from ensemble.study.study import Study, Unknown
from ensemble.study.trial_parameters import quantile_values

_ANY_NUMBER = Parameter(np.zeros(()), may_be_infinite=True)
_NOT_NEGATIVE = replace(_ANY_NUMBER, low=0)


def load_model(model: Source) -> "ModelFunction":
    """Load a model or a study as a pure function, for use in your own JAX program.

    Args:
        model: The name of a built-in model, the path of a model file or a study file, or a
            mapping with the keys of either. A study brings its country, strata, contacts and
            series, and the values and interventions of its first scenario.

    Returns:
        An object with the model's default `parameters`, and a method `simulate` that runs it.

    >>> import jax
    >>> model = load_model("sir")
    >>> slope = jax.grad(lambda r0: model.simulate({"R0": r0})["recovered"][-1])(2.0)
    >>> bool(slope > 0)
    True
    """
    place = Place("model")
    if _is_study(model):
        study = read_study(model)
        if study.layout.stochastic:
            raise (study.place / "stochastic").error(
                "load_model gives a deterministic function", "Remove this."
            )
        baseline = replace(study, scenarios=study.scenarios[:1])
        for name, series in all_series(baseline.scenarios[0].parameters):
            if series.zero or series.regions:
                raise (study.place / "fit").error(
                    f"the series of {name} takes its day 0 or its region from the fit's data",
                    'Remove "fit", and give the study a start_date and one region\'s series.',
                )
        _warn(study.warnings)
        return ModelFunction(replace(study.model, days=study.days, outputs=study.outputs), baseline)
    data = as_yaml_data(model, place)
    chosen = with_mixing_rules(split_amounts(choose_model(data, Path(), place)))
    if chosen.data.get("contacts") is not None:
        # Contacts depend on the population, so they are read as those of a study of the defaults.
        study = read_study({"model": model})
        chosen = replace(study.model, steps_per_day=chosen.steps_per_day)
        _warn(study.warnings)
    else:
        _warn(flow.move.warning for flow in chosen.flows if flow.move)
    return ModelFunction(chosen)


def _warn(messages: Iterable[str], stacklevel: int = 3) -> None:
    for message in filter(None, dict.fromkeys(messages)):
        warnings.warn(message, EnsembleWarning, stacklevel=stacklevel)


def _is_study(source: Source) -> bool:
    if isinstance(source, str | os.PathLike):
        data = read_yaml(model_path(os.fspath(source), Path(), Place("model")))[0]
        return isinstance(data, dict) and "model" in data
    return isinstance(source, Mapping) and "model" in source


def _is_checked(value: Any) -> bool:
    """Whether a value is held to its range, which a traced one cannot be.

    NumPyro first runs a model on a concrete draw from anywhere in the prior, only to learn its
    shapes. So no JAX array is checked while one of its handlers is active.
    """
    is_sampled = getattr(sys.modules.get("numpyro.primitives"), "_PYRO_STACK", None)
    exempt = jax.Array if is_sampled else jax.core.Tracer
    return not any(isinstance(leaf, exempt) for leaf in jax.tree.leaves(value))


def _intervention_ranges(study: Study) -> dict[str, Parameter]:
    """Return the range of each unknown and decision in the first scenario's interventions."""
    ranges = {}
    for template, numbers in zip(study.templates, study.scenarios[0].interventions, strict=True):
        size = _NOT_NEGATIVE
        if template.action == "set":
            size = replace(
                study.model.parameters[template.parameter], default=size.default, by=frozenset()
            )
        limited = {"size": size, "for_days": _NOT_NEGATIVE, "ramp_days": _NOT_NEGATIVE}
        for key, number in numbers.items():
            if isinstance(number, Unknown):
                ranges[number.name] = limited.get(key, _ANY_NUMBER)
    return dict(sorted(ranges.items()))


class ModelFunction:
    """A model that runs as a pure JAX function. `load_model` returns one.

    With a `study` of one scenario, it has that scenario's values, series and interventions.
    """

    def __init__(self, model: Model, study: Study | None = None) -> None:
        self._model, self._study = model, study
        self._defaults = {name: parameter.default for name, parameter in model.parameters.items()}
        self._followed: set[str] = set()
        #: The unknowns and decisions in interventions, such as "lockdown.scale".
        self._numbers = _intervention_ranges(study) if study else {}
        if study:
            self._binding, self._medians = Binding(study), quantile_values(study, 0.5)
            self._defaults, control = self._bind({})
            self._followed = {series.parameter for series in control.series}

    def __repr__(self) -> str:
        return f"<model {self._model.name}>"

    @property
    def parameters(self) -> dict[str, float | np.ndarray]:
        """Each parameter's default, as a float or as an array over its strata.

        A study's unknowns are at their medians. What follows a series is left out.
        """
        defaults = {n: x for n, x in self._defaults.items() if n not in self._followed}
        defaults |= {name: np.asarray(self._medians[name], float) for name in self._numbers}
        return {name: np.squeeze(x).copy()[()] for name, x in defaults.items()}

    def simulate(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        days: int | None = None,
        outputs: Sequence[str] | None = None,
        by: Sequence[str] = (),
    ) -> dict[str, jax.Array]:
        """Simulate the model for one set of parameters.

        It is pure, so it works under `jax.jit`, `jax.vmap` and `jax.grad`. It computes in JAX's
        current precision. Values are checked against their ranges, except traced ones and the JAX
        arrays inside a NumPyro model.

        Args:
            parameters: Values that replace the defaults. Each is a scalar, an array over the
                parameter's strata, or a Series or mapping by their labels. A scalar for an amount
                that the study gives by stratum is its total, in the study's proportions.
            days: The last day to simulate. The default is the model's.
            outputs: The names of the outputs to return. The default is the model's.
            by: The stratifications to keep, such as ["age"]. The default is the study's, or none.

        Returns:
            Each output by name, as an array whose first axis is the days 0 to `days`.
        """
        place, model = Place("simulate"), self._model
        arguments = {"model": "", "days": days, "outputs": outputs, "by": by}
        request = validate(StudyFile, as_yaml_data(arguments, place), place)
        for name in request.outputs:
            check_known(name, model.observable, "output", place)
        for name in request.by:
            check_known(name, model.strata, "stratification", place)
        values, numbers = dict(self._defaults), {}
        for name, value in ({} if parameters is None else parameters).items():
            if name in self._numbers:
                numbers[name] = self._array(name, self._numbers[name], value, place / name)
                continue
            if self._numbers and name not in model.parameters:
                check_known(name, self.parameters, "parameter", place)
            if name in self._followed:
                raise (place / name).error(
                    f"{name} follows a series in this study", "Change it there, or leave it out."
                )
            values[name] = self._array(
                name, known_parameter(model, name, place / name), value, place / name
            )
        days, control, study = request.days or model.days, None, self._study
        if study:
            check_series_can_run(study.scenarios[0].parameters, days)
            control = self._bind(numbers)[1]
        kept = study.by if study and by == () else request.by
        layout = self._layout(values, place)
        return record(layout, values, days, request.outputs or model.outputs, kept, control).rows

    def _bind(self, numbers: Mapping[str, Value]) -> tuple[dict[str, Value], Control]:
        drawn = {**self._medians, **numbers}
        settings = (entry.settings[0] for entry in self._binding.inputs)
        vector = [drawn[x.name] if isinstance(x, Unknown) else x for x in settings]
        return self._binding.bind(library(*vector).asarray(vector, float))

    def _array(self, name: str, parameter: Parameter, value: Any, place: Place) -> Value:
        strata = self._model.strata
        if isinstance(value, Mapping) or as_frame(value, name):
            value = self._in_order_of_strata(name, parameter, as_yaml_data(value, place), place)
        if not _is_checked(value):
            value = jnp.asarray(value, float)
        else:
            value = np.asarray(value, float)
            for number in np.unique(value):
                if fault := fault_in(name, parameter, number):
                    raise place.error(*fault)
        shape = shape_of(parameter.by, strata)
        if value.ndim == 0:
            return value * self._shares(name, shape, place) if shape else value
        if value.shape != (wanted := np.squeeze(parameter.default).shape):
            raise place.error(
                f"{name} has the shape {value.shape}, not {wanted}", "For many draws, use jax.vmap."
            )
        return value.reshape(shape)

    def _shares(self, name: str, shape: tuple[int, ...], place: Place) -> np.ndarray:
        """Return each stratum's share of one value, which is 1 unless the value is a total."""
        if name not in self._model.amounts or math.prod(shape) == 1:
            return np.ones(shape)
        entry = self._model.data["parameters"][name]
        if isinstance(entry, Mapping) and entry.get("by"):
            _warn([f"Each stratum gets all of the one value of {name}. Give a value for each."], 5)
            return np.ones(shape)
        parts = np.asarray(self._defaults[name])
        if not 0 < parts.sum() < math.inf:
            raise place.error(
                f"the study has no proportions in which to split {name}",
                "Give a value for each stratum.",
            )
        return parts / parts.sum()

    def _in_order_of_strata(self, name: str, parameter: Parameter, raw: Any, place: Place) -> Value:
        strata = self._model.strata
        if not (by := [key for key in strata if key in parameter.by]):
            raise place.error(f"{name} takes one value", "Give it by stratum in the study first.")
        values = np.full(shape_of(parameter.by, strata), np.nan)
        for cell, number, here in cells(by_label(raw, by, strata, place), by, strata, place):
            values[index_of(cell, strata)] = number_at(number, here)
        if np.isnan(values).any():
            raise place.error(f"{name} lacks a value for some strata", "Give one for each.")
        return np.squeeze(values)

    def _layout(self, values: Mapping[str, Value], place: Place) -> Layout:
        model = self._model
        traced = {name for name, value in values.items() if not is_constant(value)}
        sample = {n: self._defaults[n] if n in traced else v for n, v in values.items()}
        names, study = Names(model), self._study
        scenario = study.scenarios[0].parameters if study else {}
        drawn = {n for n, own in scenario.items() if any(isinstance(x, Unknown) for x in own.flat)}
        for compartment, dwell in model.dwells.items():
            for key, expression in dwell.arguments.items():
                if (
                    expression not in dwell.structural_arguments
                    or dwell.longest
                    or dwell.kind == "table"
                ):
                    continue
                # A traced value could be any in its range, so the delay gets room for them all.
                for name in names.roots(expression.names) & traced:
                    parameter = model.parameters[name]
                    end = parameter.low if key == "shortest" else parameter.high
                    if math.isfinite(end):
                        sample[name] = np.full_like(parameter.default, end)
                    elif not isinstance(values[name], jax.core.Tracer):
                        sample[name] = np.asarray(values[name], float)
                    elif name not in drawn:
                        raise place.error(
                            f'the length of the delay in "{compartment}" depends on the traced '
                            f"{name}",
                            f'In the model, give {name} a range, or give the dwell time "longest".',
                        )
        places = dict.fromkeys(values, place)
        layout = build_layout(model, [(sample, places)])
        if study:  # Its layout has room for all that its priors can give.
            stages = {n: max(x, study.layout.stages[n]) for n, x in layout.stages.items()}
            layout = replace(study.layout, stages=stages)
        if not traced:
            feasibility = Feasibility(layout, sample, places)
            feasibility.check()
            feasibility.check_step()
            if moves_in_queues(model):
                refuse_changed_stays(Rates(layout, sample), model.days)
        return layout
