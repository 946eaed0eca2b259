"""Parses a model file's arithmetic into an abstract syntax tree. Nothing here can run code."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from ensemble.errors import InputError, shorten, suggest
from ensemble.inputs.numbers import parse_number
from ensemble.inputs.place import Place

MAX_LENGTH = 10_000
MAX_DEPTH = 100

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"\s*(?:(?P<number>\.inf\b|(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?%?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|[<>=]=|[-+*/^(),<>])"
    r"|(?P<labels>\[[^\[\]]*\]))"
)
_TYPESET_SIGNS = str.maketrans("\u2212\u00b7\u00d7", "-**")
COMPARISONS = ("<", "<=", ">", ">=", "==")
_PRECEDENCE = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4)}
_PRECEDENCE |= {"+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_NOT_PRECEDENCE, _UNARY_PRECEDENCE = 3, 7

# The fewest and the most arguments of each function.
Arities = Mapping[str, tuple[int, int]]
FUNCTIONS = {
    **dict.fromkeys(["abs", "arctan", "cos", "exp", "floor", "log", "sin", "sqrt", "tanh"], (1, 1)),
    **dict.fromkeys(["min", "max"], (2, MAX_DEPTH)),
    **dict.fromkeys(["mix", "dominant", "mean_days"], (1, 1)),
    "if": (3, 3),
    "total": (1, 2),
    **dict.fromkeys(["spread", "mod", "same"], (2, 2)),
}


@dataclass(frozen=True)
class Call:
    """A node of the syntax tree: an operator or a function applied to its arguments.

    Args:
        over: For `total`, the one stratification to sum over. For `mix` and `dominant`, a
            stratification whose contact matrix is left out.
        depth: The height of the subtree, which the parser limits.
        labels: For `pick`, the text in the brackets, as in I[young]. For `same`, its two
            stratifications. For `mix` and `dominant`, the name of the strata's sizes, if that is
            not `stratum_size`.
    """

    function: str
    arguments: tuple["Tree", ...]
    over: str | None = None
    depth: int = 1
    labels: tuple[str, ...] = ()


Tree = float | str | Call


@dataclass(frozen=True)
class Expression:
    """An expression's source text, its syntax tree and its position in the file."""

    text: str
    tree: Tree
    place: Place = field(compare=False, repr=False)

    def parts(self) -> Iterator[Tree]:
        """Yield every node of the syntax tree."""
        waiting = [self.tree]
        while waiting:
            yield (part := waiting.pop())
            if isinstance(part, Call):
                waiting.extend(part.arguments)

    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The names that the expression reads, and the sizes that `mix` and `dominant` need."""
        parts = list(self.parts())
        mixing = [p for p in parts if isinstance(p, Call) and p.function in ("mix", "dominant")]
        sizes = [p.labels[0] if p.function == "mix" and p.labels else "N" for p in mixing]
        return frozenset([*(part for part in parts if isinstance(part, str)), *sizes])


def call(function: str, *arguments: Tree, over: str | None = None) -> Call:
    return Call(function, arguments, over)


def sum_of(terms: Iterable[Tree]) -> Tree:
    return functools.reduce(lambda left, right: call("+", left, right), terms)


def product_of(factors: Iterable[tuple[Tree, bool]]) -> Tree:
    """Return the tree of a product, given pairs of a factor and whether it is a divisor."""
    product: Tree = 1.0
    for factor, divides in sorted(factors, key=lambda pair: pair[1]):
        is_first = product == 1.0 and not divides
        product = factor if is_first else call("/" if divides else "*", product, factor)
    return product


def mapped(tree: Tree, change: Callable[[Call], Tree]) -> Tree:
    """Return the tree with `change` applied to every call, from the leaves up."""
    if not isinstance(tree, Call):
        return tree
    return change(replace(tree, arguments=tuple(mapped(x, change) for x in tree.arguments)))


def as_text(tree: Tree, weakest: int = 0) -> str:
    """Format a tree, in brackets if its operator's precedence is below `weakest`."""
    if not isinstance(tree, Call):
        return tree if isinstance(tree, str) else f"{tree:.10g}"
    name, first, binding = tree.function, tree.arguments[0], _PRECEDENCE.get(tree.function, 0)
    if binding:
        left, right = binding + (name in ("^", *COMPARISONS)), binding + (name != "^")
        text = f"{as_text(first, left)} {name} {as_text(tree.arguments[1], right)}"
    elif name in ("negate", "not"):
        sign, binding = ("-", _UNARY_PRECEDENCE) if name == "negate" else ("not ", _NOT_PRECEDENCE)
        text = sign + as_text(first, binding)
    elif name in ("pick", "among"):
        return f"{tree.over or as_text(first, MAX_DEPTH)}[{', '.join(tree.labels)}]"
    elif name in ("mix", "dominant"):
        return f"{name}({as_text(first)})"
    else:
        inside = tree.labels or [*map(as_text, tree.arguments), *filter(None, [tree.over])]
        return f"{name}({', '.join(inside)})"
    return f"({text})" if binding < weakest else text


def mean_days_name(compartment: str) -> str:
    return f"mean_days({compartment})"


def parse_expression(raw: object, place: Place, more: Arities | None = None) -> Expression:
    """Parse text or a number. `more` has functions that are allowed besides `FUNCTIONS`."""
    if isinstance(raw, str):
        return Expression(raw, _Parser(raw, place, {**FUNCTIONS, **(more or {})}).parse(), place)
    try:
        return Expression(str(raw), parse_number(raw), place)
    except ValueError:
        found = "nothing" if raw is None else shorten(str(raw))
        raise place.error(
            f"expected a number or an expression, but found {found}",
            "Inside [ ] or { }, put quotes around an expression that has a comma.",
        ) from None


class _Parser:
    """A recursive-descent parser that handles operators by precedence climbing."""

    def __init__(self, text: str, place: Place, functions: Arities) -> None:
        self.text, self.place, self.functions = text, place, functions
        if len(text) > MAX_LENGTH:
            raise self._too_large(f"is longer than {MAX_LENGTH:,} characters")
        self.tokens = self._split(text.translate(_TYPESET_SIGNS).strip())[::-1]

    def parse(self) -> Tree:
        tree = self._operation(0, 0)
        if self._peek():
            raise self._error(f'unexpected "{self._peek()}"', "Is an operator such as * missing?")
        return tree

    def _split(self, text: str) -> list[tuple[str, str]]:
        tokens, position = [], 0
        while position < len(text):
            if not (match := _TOKEN.match(text, position)) or not match.lastgroup:
                raise self._error(
                    f"unexpected {text[position:].lstrip()[0]!r}",
                    "An expression has numbers, names, + - * / ^, comparisons, functions, "
                    'and the words "and", "or" and "not".',
                )
            tokens.append((match.lastgroup, match[match.lastgroup].replace("**", "^")))
            position = match.end()
        return tokens

    def _peek(self) -> str:
        return self.tokens[-1][1] if self.tokens else ""

    def _operation(self, weakest: int, nesting: int) -> Tree:
        if nesting > MAX_DEPTH:
            raise self._too_large(f"is nested more than {MAX_DEPTH} deep")
        left, compared = self._operand(nesting + 1), False
        while (binding := _PRECEDENCE.get(self._peek(), 0)) > weakest:
            if self._peek() in COMPARISONS and compared:
                raise self._error("comparisons cannot be chained", "Write a < b and b < c.")
            sign = self.tokens.pop()[1]
            compared = sign in COMPARISONS
            right = self._operation(binding - (sign == "^"), nesting + 1)
            left = self._call(sign, (left, right))
        return left

    def _operand(self, nesting: int) -> Tree:
        if not self.tokens:
            raise self._error("a number or a name is missing at the end")
        kind, word = self.tokens.pop()
        if kind == "number":
            try:
                return parse_number(word)
            except ValueError as error:
                raise self._error(str(error)) from None
        if kind == "name":
            # These words are operators only where a name cannot stand, so they can be names too.
            if word == "not" and self._peek() not in ("", ",", ")", *_PRECEDENCE):
                return self._call("not", (self._operation(_NOT_PRECEDENCE, nesting),))
            if self._peek() == "(":
                return self._picked(self._function(word, nesting))
            return math.pi if word == "pi" else self._picked(word)
        if word in ("+", "-"):
            operand = self._operation(_UNARY_PRECEDENCE, nesting)
            return operand if word == "+" else self._call("negate", (operand,))
        if word != "(":
            raise self._error(f'unexpected "{word}"')
        inside = self._operation(0, nesting)
        self._close()
        return self._picked(inside)

    def _picked(self, tree: Tree) -> Tree:
        if not self._peek().startswith("["):
            return tree
        return replace(self._call("pick", (tree,)), labels=(self.tokens.pop()[1][1:-1].strip(),))

    def _function(self, name: str, nesting: int) -> Tree:
        if name not in self.functions:
            raise self._error(f'unknown function "{name}"', suggest(name, self.functions))
        arguments: list[Tree] = []
        while self._peek() == ("," if arguments else "("):
            self.tokens.pop()
            arguments.append(self._operation(0, nesting))
        self._close()
        fewest, most = self.functions[name]
        if not fewest <= len(arguments) <= most:
            wanted = str(fewest) if fewest == most else f"{fewest} to {most}"
            raise self._error(f"{name}() takes {wanted} argument(s), not {len(arguments)}")
        if name == "same":
            if not all(isinstance(argument, str) for argument in arguments):
                raise self._error("same() takes the names of two stratifications")
            return Call(name, (1.0,), labels=tuple(map(str, arguments)))
        if name == "mean_days" or (name == "total" and len(arguments) == 2):
            if not isinstance(label := arguments.pop(), str):
                raise self._error(f"the last argument of {name}() must be a plain name")
            if name == "mean_days":
                return mean_days_name(label)
            return self._call(name, tuple(arguments), label)
        return self._call(name, tuple(arguments))

    def _close(self) -> None:
        if self._peek() != ")":
            raise self._error(
                '")" is missing', "Inside [ ] or { }, put quotes around an expression with a comma."
            )
        self.tokens.pop()

    def _call(self, function: str, arguments: tuple[Tree, ...], over: str | None = None) -> Call:
        depth = 1 + max(a.depth if isinstance(a, Call) else 0 for a in arguments)
        if depth > MAX_DEPTH:
            raise self._too_large(f"is nested more than {MAX_DEPTH} deep")
        return Call(function, arguments, over, depth)

    def _too_large(self, how: str) -> InputError:
        return self.place.error(f"this expression {how}", 'Name its parts under "derived".')

    def _error(self, cause: str, mend: str = "") -> InputError:
        return self.place.error(f'{cause} in the expression "{shorten(self.text)}"', mend)
