"""Contact settings, such as home and school. A parameter weights each setting's matrix."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ensemble.language.expressions import Call, Tree, mapped
from ensemble.language.model import Model, Parameter
from ensemble.language.names import POPULATION, Names
from ensemble.language.structure import roots_of_tree


def weight_name(setting: str) -> str:
    return f"{setting}_contacts"


def with_contact_settings(model: Model, settings: Iterable[str]) -> Model:
    """Return the model with a weight parameter for each setting.

    Every `mix` uses the weights, and so does a `dominant` that depends on the state, as in R_t. Any
    other `dominant` keeps them at 1: otherwise calibrating to R0 would undo a lower weight.
    """
    weights = {
        weight_name(setting): Parameter(np.ones(()), low=0, about=f"weight of contacts: {setting}")
        for setting in settings
    }
    if not weights:
        return model
    model = replace(model, parameters=weights | dict(model.parameters))
    names, fixed = Names(model), {*model.parameters, *POPULATION, "t"}

    def weighted(call: Call) -> Tree:
        current = call.function == "dominant" and roots_of_tree(call, model, names) - fixed
        if call.function == "mix" or current:
            return replace(call, arguments=(*call.arguments, *weights))
        return call

    model = model.rewritten(lambda tree: mapped(tree, weighted))
    return replace(model, contact_weights=tuple(weights))
