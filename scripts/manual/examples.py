"""Run a page's examples, in this process where that can be done, as that saves most of the time."""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from click.testing import CliRunner

from ensemble import EnsembleWarning
from ensemble.cli.commands import ensemble as commands
from manual.outputs import agree, excerpt, tolerance_of

ROOT = Path(__file__).parent.parent.parent
SERIES = ROOT.parent / "shared/data/series"
BLOCK = re.compile(
    r"^```(?P<language>\w+)\n(?P<code>.*?)^```\n(?:\n*```text\n(?P<shown>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
_PLAIN_COMMAND = re.compile(r"""ensemble (?:[^|&;<>$*`"'\\]|"[^"$`]*")*""")


class Output(NamedTuple):
    """An output as the page shows it, and as it is now."""

    span: tuple[int, int]
    shown: str
    found: str
    tolerance: float

    @property
    def is_stale(self) -> bool:
        return not agree(self.shown, self.found, self.tolerance)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def has_examples(text: str) -> bool:
    return any(block["language"] in ("sh", "python") for block in BLOCK.finditer(text))


def pictures_in(text: str) -> set[str]:
    return set(re.findall(r"\]\([\w./]*pictures/([\w-]+\.png)\)", text))


def run_examples(text: str, folder: Path, configs: Path = ROOT / "configs") -> list[Output]:
    """Save a page's files in the folder, run its code there, and return the outputs it shows."""
    (folder / "configs").symlink_to(configs)
    for series in SERIES.glob("*"):
        (folder / series.name.partition("_")[2]).symlink_to(series)
    blocks = list(BLOCK.finditer(text))
    for block in blocks:
        if named := re.match(r"# (\S+\.\w+)\n", block["code"]):
            (folder / named[1]).write_text(block["code"], encoding="utf-8")
    outputs, tolerance = [], 0.0
    names: dict[str, Any] = {"__name__": "__main__"}
    with contextlib.chdir(folder), _warnings_printed():
        for block in blocks:
            if block["language"] not in ("sh", "python"):
                continue
            code, shown = block["code"], block["shown"]
            printed = _run_shell(code) if block["language"] == "sh" else _run_python(code, names)
            tolerance = max(tolerance, tolerance_of(code))
            if shown is not None:
                found = excerpt(printed, shown)
                outputs.append(Output(block.span("shown"), shown, found, tolerance))
    return outputs


def with_outputs(text: str, outputs: list[Output]) -> str:
    for output in reversed(outputs):
        text = text[: output.span[0]] + output.found + text[output.span[1] :]
    return text


@contextlib.contextmanager
def _warnings_printed() -> Iterator[None]:
    """Print ensemble's warnings as the command does, and no library's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", EnsembleWarning)
        warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
        yield


def _run_python(code: str, names: dict[str, Any]) -> str:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        exec(code, names)
    return printed.getvalue()


def _run_shell(code: str) -> str:
    lines = code.splitlines()
    if all(map(_PLAIN_COMMAND.fullmatch, lines)):
        return "".join(_run_command(shlex.split(line, comments=True)[1:]) for line in lines)
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", f"exec 2>&1\n{code}"],
        env=os.environ | path | {"PYTHONUNBUFFERED": "1"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
    )
    if done.returncode:
        raise RuntimeError(f"{code}failed:\n{done.stdout}")
    return done.stdout


def _run_command(arguments: list[str]) -> str:
    done = CliRunner().invoke(commands, arguments, catch_exceptions=False, prog_name="ensemble")
    if done.exit_code:
        raise RuntimeError(f"ensemble {shlex.join(arguments)} failed:\n{done.output}")
    return str(done.output)
