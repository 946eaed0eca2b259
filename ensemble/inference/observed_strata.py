"""Reads which strata of an output a column observes, as in `infections[old]`."""

from ensemble.errors import shorten
from ensemble.inputs.place import Place
from ensemble.language.checks import check_known
from ensemble.language.expressions import Call, Tree, parse_expression, product_of, sum_of
from ensemble.language.labels import picked_strata
from ensemble.study.study import Study


def read_observed(study: Study, text: str, place: Place) -> tuple[str, Tree | None]:
    """Gives the output's name, and an indicator of the strata that count, or None if all do."""
    model = study.model
    if "[" not in text or model.functions:
        check_known(text, model.observable, "output", place)
        return text, None
    terms, outputs, indicators = [parse_expression(text, place).tree], set(), []
    while terms:
        match terms.pop():
            case Call("+", added):
                terms += added
            case Call("pick", (str(name),)) as pick:
                check_known(name, model.observable, "output", place)
                chosen = picked_strata(pick, model.strata, place)
                for key in chosen.keys() - study.layout.names.strata_of(name):
                    raise place.error(f'"{name}" does not differ by {key}', "Remove the brackets.")
                outputs.add(name)
                factors = (Call("among", (1.0,), key, labels=own) for key, own in chosen.items())
                indicators.append(product_of((factor, False) for factor in factors))
            case _:
                outputs |= {"", text}
    if len(outputs) > 1:
        raise place.error(
            f'"{shorten(text)}" is not one output, in some of its strata',
            'Write it as NAME[STRATUM, ...], or give it a name under "derived" in the model.',
        )
    return outputs.pop(), sum_of(indicators)
