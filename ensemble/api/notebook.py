"""What a result shows in a notebook: the command's headline table, and not its whole tree."""

import html
import io
import json
import re
import sys
import weakref
from contextlib import redirect_stdout
from typing import Any

import click
import xarray as xr

from ensemble.api.decision_messages import show_decision
from ensemble.api.messages import show_fit, show_sensitivity, show_sweep
from ensemble.api.score_messages import show_backtest

_SHOW = {
    "sweep": show_sweep,
    "sensitivity": show_sensitivity,
    "fit": show_fit,
    "backtest": show_backtest,
    "decide": show_decision,
}
# The very trees that were returned, by id. One that the user derives from them is shown by xarray.
_RESULTS: weakref.WeakValueDictionary[int, xr.DataTree] = weakref.WeakValueDictionary()
_just_printed: set[int] = set()


def headline(result: xr.DataTree) -> str:
    """Return what the command prints of a result, without its warnings and files."""
    with redirect_stdout(io.StringIO()) as text:
        _SHOW[result.attrs["kind"]](result, None)
    # There may be no files, and here a table is nearer to hand.
    shown = re.sub(r"\b(\w+)\.csv has", r'ensemble.table(result, "\1") has', text.getvalue())
    return "\n".join(line.rstrip() for line in click.unstyle(shown).splitlines()).rstrip()


def present(result: xr.DataTree, now: bool) -> None:
    """Make a result show its headline when it ends a cell. With `now`, print that at once."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if shell is None or result.attrs.get("kind") not in _SHOW:
        return
    formatters = shell.display_formatter.formatters
    if _forget_printed not in shell.events.callbacks["post_execute"]:
        shell.events.register("post_execute", _forget_printed)
        formatters["text/plain"].for_type(xr.DataTree, _as_text)
        formatters["text/html"].for_type(xr.DataTree, _as_html)
    _RESULTS[id(result)] = result
    if now:
        print(headline(result), flush=True)
        _just_printed.add(id(result))


def _forget_printed() -> None:
    _just_printed.clear()


def _summary(result: xr.DataTree) -> str:
    groups = f"<xarray.DataTree with the groups {', '.join(result.children)}>"
    if id(result) in _just_printed:
        return groups
    warnings = [f"Warning: {text}" for text in json.loads(result.attrs["warnings"])]
    return "\n".join([headline(result), *warnings, groups])


def _as_text(tree: xr.DataTree, printer: Any, cycle: bool) -> None:
    printer.text(_summary(tree) if id(tree) in _RESULTS else repr(tree))


def _as_html(tree: xr.DataTree) -> str:
    if id(tree) not in _RESULTS:
        return tree._repr_html_()
    return f'<pre style="white-space: pre-wrap">{html.escape(_summary(tree))}</pre>'
