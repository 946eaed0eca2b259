"""The whole commands that people run every day, in turns with the imports of their peers."""

import numpy as np

from benchmarks.common import CONFIGS, IMPORTS, process, table

COMMANDS = (
    "interventions.yaml",
    "school_closure.yaml --no-report",
    "age_triage.yaml --draws 16 --no-report",
)


def everyday(turns: int = 5) -> None:
    """Figures are the medians of the turns, after one that fills the disk's cache."""
    ways: dict[str, list[object]] = {
        "The imports of JAX, xarray, scipy.stats and ArviZ": ["-c", IMPORTS]
    }
    for command in COMMANDS:
        study, *flags = command.split()
        ways[f"`run {command}`"] = ["-m", "ensemble", "run", CONFIGS / study, *flags]
    costs = [[process(*words, repeats=1) for words in ways.values()] for _ in range(turns + 1)]
    medians = np.median(costs[1:], axis=0)
    table(
        "Whole command | Seconds | Peak GB | x the imports",
        [
            [name, f"{seconds:.2f}", f"{gigabytes:.2f}", f"{seconds / medians[0, 0]:.2f}"]
            for name, (seconds, gigabytes) in zip(ways, medians, strict=True)
        ],
    )
