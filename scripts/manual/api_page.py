"""The API page, as plain Markdown, from the docstrings of the public names."""

import inspect
import re
from typing import Any

import ensemble
from ensemble.api.options import Options

_HEAD = """\
<!-- Made by scripts/remake_docs.py -->

# API

An argument that is not described here is [the command's flag](commands.md) of that name, or is \
described above it. `help(ensemble.run)` gives the full text, and [Python](python.md) has examples.
"""
_ARGUMENT = re.compile(r"^    (\w+): (.*(?:\n {8}.*)*)", re.MULTILINE)
_JOBS = ["run", "sensitivity", "fit", "decide", "backtest"]


def api_page() -> str:
    others = [name for name in ensemble.__all__ if callable(getattr(ensemble, name))]
    errors = [name for name in others if _is_error(getattr(ensemble, name))]
    functions = [name for name in others if name not in [*_JOBS, *errors]]
    described = set(Options.model_fields) - {"output", "progress"}
    parts = [_HEAD]
    for name in [*_JOBS, *sorted(functions, key=lambda name: name[0].isupper())]:
        parts.append(_section(name, getattr(ensemble, name), described))
    parts.append("## `plots`\n\nEach returns a matplotlib figure.\n")
    plots = [getattr(ensemble.plots, name) for name in ensemble.plots.__all__]
    shown = {_signature(plot): re.sub("^(Plot|Draw) ", "", _summary(plot)) for plot in plots}
    parts.append("".join(f"- `{call}`: {text}\n" for call, text in shown.items()))
    parts.append("## Errors\n")
    parts.append("".join(f"- `{name}`: {_summary(getattr(ensemble, name))}\n" for name in errors))
    return "\n".join(parts)


def _is_error(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, Exception)


def _section(name: str, thing: Any, described: set[str]) -> str:
    """Return a function's section, less the arguments in `described`, which gains shared ones."""
    arguments = [(key, _line(text)) for key, text in _ARGUMENT.findall(_part(thing, "Args"))]
    listed = "".join(f"- `{key}`: {text}\n" for key, text in arguments if key not in described)
    described.update({"study", "output", "progress", "result", "data"} & dict(arguments).keys())
    returns = _line(_part(thing, "Returns"))
    paragraphs = [
        f"## `{name}`\n",
        f"`{_signature(thing)}`\n",
        f"{_summary(thing)}\n",
        listed,
        returns and f"Returns {returns[0].lower()}{returns[1:]}\n",
    ]
    return "\n".join(filter(None, paragraphs))


def _signature(thing: Any) -> str:
    names = []
    for parameter in inspect.signature(thing).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in names:
            names.append("*")
        names.append(parameter.name)
    return f"{thing.__name__}({', '.join(names)})"


def _summary(thing: Any) -> str:
    return _line(inspect.cleandoc(thing.__doc__).split("\n\n")[0])


def _part(thing: Any, heading: str) -> str:
    found = re.search(rf"^{heading}:\n((?: .*\n?)*)", inspect.cleandoc(thing.__doc__), re.MULTILINE)
    return found[1] if found else ""


def _line(text: str) -> str:
    return re.sub(r"docs/([\w-]+)\.md", r"[\1.md](\1.md)", " ".join(text.split()))
