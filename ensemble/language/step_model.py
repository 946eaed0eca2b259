"""A model written in JAX, for what a model file cannot say."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import as_yaml_data
from ensemble.inputs.yaml.schema import validate
from ensemble.language.checks import check_model
from ensemble.language.model import Model, StepFunctions
from ensemble.language.reading import build_parameter
from ensemble.language.schema import ParameterEntry


@dataclass(frozen=True, kw_only=True)
class StepModel:
    """Your own one-day step, to give as a study's `model`.

    `initial(parameters)` returns the state, a dict of arrays. `step(state, parameters, day)`
    returns the next day's; in a stochastic study it gets a JAX key as a fourth argument.
    `parameters` holds defaults, or entries as in a model file. `outputs` names the entries of
    the state to record; an array is summed.
    """

    initial: Callable[..., Mapping[str, Any]]
    step: Callable[..., Mapping[str, Any]]
    parameters: Mapping[str, Any]
    outputs: Sequence[str]

    def _as_model(self) -> Model:
        place = Place("StepModel")
        data, parameters = as_yaml_data(self.parameters, place / "parameters"), {}
        for name, raw in data.items():
            here = place / "parameters" / name
            entry = validate(
                ParameterEntry, raw if isinstance(raw, dict) else {"default": raw}, here
            )
            parameters[name] = build_parameter(name, entry, {}, here)
        if isinstance(self.outputs, str) or not self.outputs:
            raise (place / "outputs").error("outputs must be a list of the state's entries")
        name = getattr(self.step, "__name__", "step")
        model = Model(
            name=name,
            place=place,
            parameters=parameters,
            outputs=tuple(self.outputs),
            functions=StepFunctions(self.initial, self.step),
            data={"step_function": name, "parameters": data, "outputs": list(self.outputs)},
        )
        check_model(model)
        return model
