"""A model as a pure function, for users' own JAX programs."""

import math
import os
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

_ANY_NUMBER = Parameter(np.zeros(()))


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


def _warn(messages: Iterable[str]) -> None:
    for message in filter(None, dict.fromkeys(messages)):
        warnings.warn(message, EnsembleWarning, stacklevel=3)


def _is_study(source: Source) -> bool:
    if isinstance(source, str | os.PathLike):
        data = read_yaml(model_path(os.fspath(source), Path(), Place("model")))[0]
        return isinstance(data, dict) and "model" in data
    return isinstance(source, Mapping) and "model" in source


class ModelFunction:
    """A model that runs as a pure JAX function. `load_model` returns one.

    With a `study` of one scenario, it has that scenario's values, series and interventions.
    """

    def __init__(self, model: Model, study: Study | None = None) -> None:
        self._model, self._study = model, study
        self._defaults = {name: parameter.default for name, parameter in model.parameters.items()}
        self._followed: set[str] = set()
        #: The medians of the unknowns and decisions in interventions, such as "lockdown.scale".
        self._numbers: dict[str, Value] = {}
        if study:
            self._binding, self._medians = Binding(study), quantile_values(study, 0.5)
            self._defaults, control = self._bind({})
            self._followed = {series.parameter for series in control.series}
            numbers = (x for one in study.scenarios[0].interventions for x in one.values())
            names = sorted({x.name for x in numbers if isinstance(x, Unknown)})
            self._numbers = {name: np.float64(self._medians[name]) for name in names}

    def __repr__(self) -> str:
        return f"<model {self._model.name}>"

    @property
    def parameters(self) -> dict[str, float | np.ndarray]:
        """Each parameter's default, as a float or as an array over its strata.

        A study's unknowns are at their medians. What follows a series is left out.
        """
        defaults = {n: x for n, x in self._defaults.items() if n not in self._followed}
        return {n: np.squeeze(x).copy()[()] for n, x in (defaults | self._numbers).items()}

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
        current precision. JAX arrays are not checked against their ranges, since traced ones cannot
        be, and a sampler such as NumPyro's passes both kinds.

        Args:
            parameters: Values that replace the defaults. Each is a scalar, an array over the
                parameter's strata, or a Series or mapping by their labels.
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
                numbers[name] = self._array(name, _ANY_NUMBER, value, place / name)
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
        if not is_constant(*jax.tree.leaves(value)):
            value = jnp.asarray(value, float)
        else:
            value = np.asarray(value, float)
            for number in np.unique(value):
                if fault := fault_in(name, parameter, number):
                    raise place.error(*fault)
        shape = shape_of(parameter.by, strata)
        if value.ndim == 0:
            return value * np.ones(shape) if shape else value
        if value.shape != (wanted := np.squeeze(parameter.default).shape):
            raise place.error(
                f"{name} has the shape {value.shape}, not {wanted}", "For many draws, use jax.vmap."
            )
        return value.reshape(shape)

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
