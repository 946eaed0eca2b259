"""Static analysis of a model's expressions: discontinuities, linearity and dependencies."""

import graphlib
from collections.abc import Iterable, Iterator

from ensemble.language.expressions import Call, Expression, Tree
from ensemble.language.model import Model
from ensemble.language.names import POPULATION, Names

_JUMPING = {"<", "<=", ">", ">=", "==", "floor", "mod"}
_MOST_INLINED = 6


def _running(model: Model) -> list[Expression]:
    """The expressions that a step evaluates, with the derived ones that they read."""
    of_events = {id(e) for event in model.events for e in event.expressions + event.timing}
    found = [expression for expression in model.drivers() if id(expression) not in of_events]
    found += [counter.change for counter in model.counters.values()]
    reached: set[str] = set()
    for expression in found:
        new = sorted((expression.names & model.derived.keys()) - reached)
        reached.update(new)
        found += [model.derived[name] for name in new]
    return found


def acting_names(model: Model, names: Names, expressions: Iterable[Expression]) -> set[str]:
    """Return every name that the expressions depend on, directly or through counters."""
    found: set[str] = set()
    while new := set(names.reached_from(expressions)) - found:
        found |= new
        expressions = [model.counters[name].change for name in new & model.counters.keys()]
    return found


def _calls(expressions: Iterable[Expression]) -> Iterator[tuple[Call, Expression]]:
    for expression in expressions:
        yield from ((part, expression) for part in expression.parts() if isinstance(part, Call))


def roots_of_tree(tree: Tree, model: Model, names: Names) -> frozenset[str]:
    return names.roots(Expression("", tree, model.place).names)


def time_switches(model: Model, names: Names) -> tuple[Call, ...]:
    """The calls that jump at times which the parameters alone decide, such as t > 10."""
    return tuple(
        dict.fromkeys(
            part
            for part, _ in _calls(_running(model))
            if part.function in _JUMPING
            and roots_of_tree(part, model, names) - model.parameters.keys() == {"t"}
        )
    )


def discontinuous_parameters(model: Model, names: Names) -> tuple[set[str], set[str]]:
    """Return the parameters in which the model is discontinuous, as two sets.

    The first set decides when a switch in time happens, as in `t > start`. The second decides any
    other jump, such as a threshold on the state or the day of an event.
    """
    timing: set[str] = set()
    levels: set[str] = set()
    for part, _ in _calls(model.expressions()):
        if part.function in _JUMPING:
            roots = roots_of_tree(part, model, names)
            moving = roots - model.parameters.keys()
            (timing if moving == {"t"} else levels).update(roots - moving)
    return timing, levels | names.roots_of(e for event in model.events for e in event.timing)


def may_be_rough(model: Model, names: Names) -> bool:
    """Whether the right-hand side has a jump or reads `t`.

    If so, it can change between the points that a step and a half step both evaluate.
    """
    running = _running(model)
    jumps = any(part.function in _JUMPING for part, _ in _calls(running))
    return jumps or "t" in names.roots_of(running)


def instants(model: Model, names: Names) -> list[Expression]:
    """Return the expressions with a test such as t == 10, which holds only for an instant."""
    gliding = {"t"}

    def glides(tree: Tree) -> bool:
        if isinstance(tree, Call):
            return tree.function not in _JUMPING - {"mod"} and any(map(glides, tree.arguments))
        return tree in gliding

    for name in _derived_in_order(model, names):
        if glides(model.derived[name].tree):
            gliding.add(name)
    return [
        expression
        for part, expression in _calls(_running(model))
        if part.function == "==" and any(map(glides, part.arguments))
    ]


def _derived_in_order(model: Model, names: Names) -> list[str]:
    """Return the derived names in topological order, each after those that it reads."""
    ordered = graphlib.TopologicalSorter(names.needs).static_order()
    return [name for name in ordered if name in model.derived]


def grows_with_people(expression: Expression, model: Model, names: Names) -> bool:
    """Whether the expression scales with the compartments, as beta * S * I / N does.

    Such a flow is a sum of individual events, unlike a set number such as 100 doses a day.
    """
    powers = dict.fromkeys([*model.compartments, *model.capacity.names], 1.0)

    def power(tree: Tree, divides: bool = False) -> float:
        if not isinstance(tree, Call):
            return float(divides) if tree in POPULATION else powers.get(str(tree), 0.0)
        each = [power(part, divides) for part in tree.arguments]
        match tree.function:
            case "*":
                return sum(each)
            case "/":
                return each[0] - power(tree.arguments[1], True)
            case "^" if isinstance(tree.arguments[1], float):
                return each[0] * tree.arguments[1]
            case "min":
                return min(each)
            case "if":
                return max(each[1:])
            case "+" | "-" | "max":
                return max(each)
            case "negate" | "total" | "spread" | "mix" | "abs" | "pick":
                return each[0]
        return 0.0

    for name in _derived_in_order(model, names):
        powers[name] = power(model.derived[name].tree)
    return power(expression.tree) > 0


def decay_rate(counter: str, model: Model, names: Names) -> Expression | None:
    """Return k in `change: ... - k * counter`, or None if the change is not of that form."""
    slopes: dict[str, Tree | None] = {counter: 1.0}

    def slope(tree: Tree) -> Tree | None:
        if not isinstance(tree, Call):
            return slopes.get(str(tree), 0.0)
        each = [slope(part) for part in tree.arguments]
        known = [part for part in each if part is not None]
        if all(part == 0.0 for part in each):
            return 0.0
        if len(known) < len(each):
            return None
        if tree.function in ("+", "-", "negate"):
            return Call(tree.function, tuple(known))
        if tree.function in ("*", "/") and known[1] == 0.0:
            return Call(tree.function, (known[0], tree.arguments[1]))
        if tree.function == "*" and known[0] == 0.0:
            return Call("*", (tree.arguments[0], known[1]))
        return None

    for name in _derived_in_order(model, names):
        if counter in names.roots([name]):
            found = slope(model.derived[name].tree)
            # Inlining a long chain of definitions could grow without bound.
            slopes[name] = found if len(slopes) < _MOST_INLINED else None
    change = model.counters[counter].change
    found = slope(change.tree)
    if found is None or found == 0.0:
        return None
    return Expression(change.text, Call("negate", (found,)), change.place)
