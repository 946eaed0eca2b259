"""Turn a module of PTX into a library that `executor.c` runs. Each function becomes a C function.

The driver runs `python -m gpu.translate FILE`, which replaces the PTX in FILE by the library, or
prints why it cannot.
"""

import hashlib
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

from gpu.instructions import Instruction, UnknownPtxError, bits, c_type, identifier, split

_IGNORED = re.compile(
    r"//.*|/\*(?s:.*?)\*/|^[ \t]*\.(version|target|address_size|file|loc)\b.*", re.M
)
_PIECE = re.compile(
    r"""\s*(?: (?P<brace>[{}]) | (?P<label>[$\w]+):(?!:)
    | (?P<function>(?:\.(?:visible|weak|extern)\s+)?\.(?:entry|func)\b[^{;]*[{;])
    | (?P<statement>[^;]+); )""",
    re.X,
)
_FUNCTION = re.compile(r".*?\.(entry|func) ?(?:\((.*?)\))? ?([$\w]+) ?(?:\((.*?)\))?(.*)")
_VARIABLE = re.compile(
    r"(?:\.(?:visible|weak|extern|common) )?\.(?P<space>global|const|shared|local|param)"
    r"(?: \.align \d+)? \.(?P<kind>\w+)(?: \.ptr| ?\.global| \.align \d+)* (?P<name>[$\w]+)"
    r"(?:\[(?P<count>\d*)\])?(?: ?= ?\{?(?P<values>.*?)\}?)?"
)
_ALIGNED = "__attribute__((aligned(256)))"


class _Translation:
    def __init__(self, ptx: str) -> None:
        self.ptx = _IGNORED.sub(lambda found: "\n" * found[0].count("\n"), ptx)
        self.addresses: dict[str, str] = {}
        self.kernels: list[str] = []
        self.variables: list[str] = []
        self.shared: list[str] = []
        self.depth, self.line = 0, 1
        self.cooperates = bool(re.search(r"\b(bar|barrier|shfl|vote|redux)\.", self.ptx))

    def source(self) -> str:
        lines, at, counted, end = ['#include "machine.h"'], 0, 0, len(self.ptx.rstrip())
        while at < end:
            if not (piece := _PIECE.match(self.ptx, at)):
                raise UnknownPtxError(f"cannot read what follows line {self.line}")
            kind = str(piece.lastgroup)
            self.line += self.ptx.count("\n", counted, piece.start(kind))
            text, counted, at = " ".join(piece[kind].split()), piece.start(kind), piece.end()
            try:
                lines.append(getattr(self, f"_{kind}")(text))
            except (UnknownPtxError, ValueError, LookupError) as why:
                raise UnknownPtxError(f"line {self.line}: {why}: {text[:200]}") from None
        lists = {"Kernel": self.kernels, "Variable": self.variables, "int": self.shared}
        tables = (f"({c}[]){{{''.join(f'{x}, ' for x in lists[c])}0}}" for c in lists)
        return "\n".join([*lines, f"const Module module = {{{', '.join(tables)}}};"])

    def _brace(self, text: str) -> str:
        self.depth += 1 if text == "{" else -1
        return text if self.depth else "done: thread->locals = outer; }"

    def _label(self, text: str) -> str:
        return f"{identifier(text)}:;"

    def _function(self, text: str) -> str:
        if not (found := _FUNCTION.fullmatch(text)):
            raise UnknownPtxError("cannot read this function")
        kind, results, name, parameters, rest = found.groups("")
        head = f"static void {identifier(name)}(void **arguments)"
        if text.endswith(";"):
            return head + ";"
        for i, parameter in enumerate(filter(None, split(results) + split(parameters))):
            self.addresses[_variable(parameter)["name"]] = f"(u64)arguments[{i}]"
        if kind == "entry":
            limit = re.search(r"\.(?:max|req)ntid ([\d, ]+)", rest)
            most = math.prod(map(int, limit[1].split(","))) if limit else 1024
            self.kernels.append(f'{{"{name}", {identifier(name)}, {self.cooperates:d}, {most}}}')
        self.depth = 1
        return head + " { Region *outer = thread->locals;"

    def _statement(self, text: str) -> str:
        if text.startswith(".pragma"):
            return ""
        if found := re.fullmatch(r"\.reg ?\.\w+ (.*)", text):
            names = []
            for name, count in re.findall(r"([%$\w]+)(?:<(\d+)>)?", found[1]):
                names += [f"{name}{i}" for i in range(int(count))] if count else [name]
            return f"Register {', '.join(f'{identifier(name)} = UNSET' for name in names)};"
        if text.startswith("."):
            return self._declaration(_variable(text))
        guard, _, rest = text.partition(" ") if text.startswith("@") else ("", "", text)
        instruction = Instruction(rest, self.line, self.addresses)
        condition = f"if ({instruction.read(guard[1:], 'pred')}) " if guard else ""
        return f"{condition}{{ {instruction.statement()} }}"

    def _declaration(self, variable: re.Match[str]) -> str:
        space, kind, name, count, values = variable.groups()
        own, length = identifier(name), 1 if count is None else int(count or 0)
        if space == "shared":
            self.shared.append(str(length * bits(kind) // 8 or -1))
            self.addresses[name] = f"({len(self.shared)}ul * SHARED_SPACING)"
            return f'_Static_assert({len(self.shared)} <= SHARED_VARIABLES, "too many");'
        self.addresses[name] = f"(u64){own}"
        array = f"{c_type(kind)} {own}[{length}]"
        if space == "param":
            return f"{array};"
        if space == "local":
            return (
                f"{array} {_ALIGNED}; __builtin_memset({own}, RUBBISH, sizeof {own});"
                f"thread->locals = &(Region){{(char *){own}, sizeof {own}, 0, thread->locals}};"
            )
        self.variables.append(f'{{"{name}", {own}, sizeof {own}}}')
        numbers = re.sub(r"\b0[fFdD]", "0x", values or "0")
        return f"static u{bits(kind)} {own}[{length}] {_ALIGNED} = {{{numbers}}};"


def _variable(text: str) -> re.Match[str]:
    if not (found := _VARIABLE.fullmatch(text)):
        raise UnknownPtxError("unknown declaration")
    return found


def build(file: Path) -> None:
    """XLA loads a module anew for each kernel, shape and device, so libraries are kept."""
    ptx = file.read_text(errors="replace")
    kept = file.with_name(hashlib.sha256(ptx.encode()).hexdigest())
    if not kept.exists():
        command = ["gcc", "-Og", "-w", "-shared", "-fPIC", "-pipe", "-fwrapv", "-ffp-contract=off"]
        command += [f"-I{Path(__file__).parent}", "-o", str(file), "-xc", "-", "-lm"]
        command += [f"-L{file.parent}", "-lstand_in", "-Wl,--no-undefined"]
        source = _Translation(ptx).source()
        done = subprocess.run(command, input=source, text=True, capture_output=True)
        if done.returncode:
            raise UnknownPtxError(" ".join(done.stderr.split())[:350])
        file.replace(kept)
    shutil.copy(kept, file)


if __name__ == "__main__":
    try:
        build(Path(sys.argv[1]))
    except UnknownPtxError as error:
        print(error)
        sys.exit(1)
