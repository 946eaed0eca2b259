"""`python -m gpu.broken BREAKAGE ARGUMENTS...` is `ensemble ARGUMENTS...` with a kernel spoilt."""

import re
import sys
from typing import Any, NamedTuple

from ensemble.cli import main
from ensemble.engines.gpu import ptx


class Breakage(NamedTuple):
    """`reason` is part of what the run must say, and `engine` is what it must end on."""

    function: str
    pattern: str
    replacement: str
    reason: str
    engine: str


BREAKAGES = {
    "values 0.1% too high": Breakage(
        "kernel_text",
        r"(st\.global\.[bf]32\s+\[.*\]), (%\w+);",
        r"{ .reg .f32 off; mul.f32 off, \2, 0f3F8020C5; \1, off; }",
        "differed from the CPU's",
        "xla",
    ),
    "bands counted twice": Breakage(
        "counting_text", r"((?:atom|red)\S*\.add\.\S+\s.*), 1;", r"\1, 2;", "bands", "xla"
    ),
    # A GPU that has faulted can run nothing more.
    "writes out of bounds": Breakage(
        "kernel_text",
        r"(st\.global\.\S+\s+\[%\w+)[^\]]*\]",
        rf"\1+{2**45}]",
        "failed on first use",
        "fused",
    ),
}


def spoil(breakage: Breakage) -> None:
    sound = getattr(ptx, breakage.function)

    def spoilt(*arguments: Any, **named: Any) -> str:
        return re.sub(breakage.pattern, breakage.replacement, sound(*arguments, **named))

    setattr(ptx, breakage.function, spoilt)


if __name__ == "__main__":
    spoil(BREAKAGES[sys.argv.pop(1)])
    main()
