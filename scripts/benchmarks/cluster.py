"""Time whole commands in turns with their yardsticks, and size a billion draws from their costs.

Needs the "benchmark" extra, g++, Linux or macOS, and 3 GB of temporary disk. Prints Markdown
tables. The cost of further draws is the difference between a long run and a short one.
"""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import CORES, IMPORTS, TRIAGE, ceiling, process, table, triage_job

MILLION = 2**20
# The command, which on leaving notes its own processor time and that of its workers.
METERED = """
import atexit, json, os, pathlib, sys
from ensemble.cli import main
notes = pathlib.Path(sys.argv.pop(1))
atexit.register(lambda: notes.write_text(json.dumps([sum(os.times()[i : i + 2]) for i in (0, 2)])))
main()
"""


class Cost(NamedTuple):
    seconds: float
    gigabytes: float
    own_processor: float
    workers_processor: float
    stored_bytes: float


def sweep(draws: int, *flags: object) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        notes, output = Path(folder, "times.json"), Path(folder, "out")
        words = ["run", TRIAGE, "-o", output, "--draws", draws, "--no-report", *flags]
        seconds, gigabytes = process("-c", METERED, notes, *words, repeats=1)
        own, workers = json.loads(notes.read_text())
        stored = sum(file.stat().st_size for file in output.rglob("*") if file.is_file())
    return Cost(seconds, gigabytes, own, workers, stored)


def median(costs: list[Cost]) -> Cost:
    return Cost(*np.median(costs, axis=0))


def further(short: Cost, long: Cost, millions: int) -> Cost:
    return Cost(*np.subtract(long, short) / millions)


def one_process(turns: int) -> Cost:
    """Returns the cost of a further million draws."""
    job, imports, kernel = triage_job(), [], []
    runs: dict[int, list[Cost]] = {10_000: [], MILLION: [], 10 * MILLION: []}
    for _ in range(turns):
        imports.append(process("-c", IMPORTS, repeats=1)[0])
        for draws, costs in runs.items():
            costs.append(sweep(draws))
        kernel.append(ceiling(job, MILLION, repeats=1)[0])
    small, million, ten = map(median, runs.values())
    more, importing, cpp = further(million, ten, 9), np.median(imports), np.median(kernel)
    rows = [
        (
            "10,000 draws",
            small,
            f"{small.seconds / importing:.2f} x the imports ({importing:.1f} s)",
        ),
        ("1,048,576 draws", million, f"{million.seconds / cpp:.2f} x the C++ kernel"),
        ("10,485,760 draws", ten, f"{ten.gigabytes / million.gigabytes:.2f} x the memory"),
    ]
    against = f"{more.seconds / cpp:.2f} x the C++ kernel ({cpp:.2f} s)"
    table(
        "Whole command | Seconds | Peak GB | Ratio",
        [
            *([name, f"{c.seconds:.1f}", f"{c.gigabytes:.2f}", ratio] for name, c, ratio in rows),
            ["A further 1,048,576", f"{more.seconds:.2f}", "", against],
        ],
    )
    return more


def workers(turns: int, alone: Cost) -> None:
    # Far apart, since the command's start varies by more than its cost for millions of draws.
    short, long = 4, 36
    costs = [sweep(n * MILLION, "--workers", CORES) for _ in range(turns) for n in (short, long)]
    more = further(median(costs[0::2]), median(costs[1::2]), long - short)
    share = more.own_processor / more.workers_processor
    fed = f"{1 / share:,.0f}" if share > 0 else "too many to measure"
    table(
        f"Further draws with --workers {CORES} | Figure",
        [
            ["Share of the one-process rate", f"{alone.seconds / more.seconds:.2f}"],
            ["The command's processor time over the workers'", f"{share:.2%}"],
            ["Worker cores that the command could feed", fed],
        ],
    )
    rows = [
        ("Workers' processor time", more.workers_processor, "s", 3600, "hours"),
        ("The command's processor time", more.own_processor, "s", 60, "minutes"),
        ("The finished store", more.stored_bytes / 1e6, "MB", 1000, "GB"),
    ]
    table(
        "Cost | 1,048,576 further draws | A billion draws",
        [
            [name, f"{x:.3g} {unit}", f"{x * 1e9 / MILLION / step:.2g} {larger}"]
            for name, x, unit, step, larger in rows
        ],
    )


def command(turns: int = 3) -> None:
    """Figures are the medians of the turns."""
    workers(turns, one_process(turns))
