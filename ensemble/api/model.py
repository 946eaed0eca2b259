"""A model as a pure function, for users' own JAX programs."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, is_constant
from ensemble.dynamics.feasibility import Feasibility, build_layout
from ensemble.dynamics.queue_moves import moves_in_queues, refuse_changed_stays
from ensemble.dynamics.rates import Rates
from ensemble.dynamics.scope import Layout
from ensemble.dynamics.simulation import record
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import as_yaml_data
from ensemble.inputs.yaml.schema import validate
from ensemble.language.mixing_rules import with_mixing_rules
from ensemble.language.model import Model
from ensemble.language.names import Names
from ensemble.language.splitting import split_amounts
from ensemble.language.values import check_known, fault_in, shape_of
from ensemble.study.model_choice import choose_model
from ensemble.study.reading import read_study
from ensemble.study.schema import StudyFile
from ensemble.study.settings import known_parameter


def load_model(model: str | os.PathLike[str] | Mapping[str, Any]) -> "ModelFunction":
    """Load a model as a pure function, for use in your own JAX program.

    Args:
        model: The name of a built-in model, the path of a model file, or a mapping with a model
            file's keys.

    Returns:
        An object with the model's default `parameters`, and a method `simulate` that runs it.

    >>> import jax
    >>> model = load_model("sir")
    >>> slope = jax.grad(lambda r0: model.simulate({"R0": r0})["recovered"][-1])(2.0)
    >>> bool(slope > 0)
    True
    """
    place = Place("model")
    chosen = with_mixing_rules(
        split_amounts(choose_model(as_yaml_data(model, place), Path(), place))
    )
    if chosen.data.get("contacts") is not None:
        # Contacts depend on the population, so they are read as those of a study of the defaults.
        chosen = replace(read_study({"model": model}).model, steps_per_day=chosen.steps_per_day)
    return ModelFunction(chosen)


class ModelFunction:
    """A model that runs as a pure JAX function. `load_model` returns one."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def __repr__(self) -> str:
        return f"<model {self._model.name}>"

    @property
    def parameters(self) -> dict[str, float | np.ndarray]:
        """Each parameter's default, as a float or as an array over its strata."""
        return {n: np.squeeze(p.default).copy()[()] for n, p in self._model.parameters.items()}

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
        current precision. Traced values cannot be checked against their ranges.

        Args:
            parameters: Values that replace the defaults. Each is a scalar, or an array over the
                parameter's strata.
            days: The last day to simulate. The default is the model's.
            outputs: The names of the outputs to return. The default is the model's.
            by: The stratifications to keep, such as ["age"]. The default is to return totals.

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
        values = {name: parameter.default for name, parameter in model.parameters.items()}
        for name, value in (parameters or {}).items():
            values[name] = self._parameter_array(name, value, place / name)
        layout = self._layout(values, place)
        return record(
            layout, values, request.days or model.days, request.outputs or model.outputs, request.by
        ).rows

    def _parameter_array(self, name: str, value: Any, place: Place) -> Value:
        parameter = known_parameter(self._model, name, place)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            value = jnp.asarray(value, float)
        else:
            value = np.asarray(value, float)
            for number in np.unique(value):
                if fault := fault_in(name, parameter, number):
                    raise place.error(*fault)
        shape = shape_of(parameter.by, self._model.strata)
        if value.ndim == 0:
            return value * np.ones(shape) if shape else value
        if value.shape != (wanted := np.squeeze(parameter.default).shape):
            raise place.error(
                f"{name} has the shape {value.shape}, not {wanted}", "For many draws, use jax.vmap."
            )
        return value.reshape(shape)

    def _layout(self, values: Mapping[str, Value], place: Place) -> Layout:
        model = self._model
        traced = {name for name, value in values.items() if not is_constant(value)}
        sample = {n: model.parameters[n].default if n in traced else v for n, v in values.items()}
        names = Names(model)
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
                    if math.isinf(end):
                        raise place.error(
                            f'the length of the delay in "{compartment}" depends on the traced '
                            f"{name}",
                            f'In the model, give {name} a range, or give the dwell time "longest".',
                        )
                    sample[name] = np.full_like(parameter.default, end)
        places = dict.fromkeys(values, place)
        layout = build_layout(model, [(sample, places)])
        if not traced:
            feasibility = Feasibility(layout, sample, places)
            feasibility.check()
            feasibility.check_step()
            if moves_in_queues(model):
                refuse_changed_stays(Rates(layout, sample), model.days)
        return layout
