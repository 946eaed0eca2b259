"""A wide set of models, each for 1,024 draws of a year, to find any that is slow for its size."""

import json
import math
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import ensemble
from benchmarks.common import CONFIGS, TRIAGE, process, table
from benchmarks.random_studies import random_study
from ensemble.errors import InputError
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.study.decisions import refuse_decisions
from ensemble.study.reading import read_study
from ensemble.study.study import Study

_DRAWS, _DAYS, _RANDOM_STUDIES = 1024, 365, 30


def studies(files: Sequence[Path], folder: Path) -> Iterator[tuple[str, Path]]:
    """Yield the name and file of each study. Those that are made or changed go in `folder`."""
    for number, file in enumerate([*sorted(CONFIGS.glob("*.yaml")), *files]):
        yield file.name, _for_a_year(file.absolute(), folder / str(number))
    for seed in range(_RANDOM_STUDIES):
        name, study = random_study(seed)
        (file := folder / f"random_{seed}.yaml").write_text(json.dumps(study | {"days": _DAYS}))
        yield name, file


def _for_a_year(file: Path, folder: Path) -> Path:
    """Return a copy of the study that lasts a year, or the study itself if it cannot."""
    folder.mkdir()
    for other in set(file.parent.iterdir()) - {file}:
        (folder / other.name).symlink_to(other)
    try:
        (copy := folder / file.name).write_text(json.dumps(read_yaml(file)[0] | {"days": _DAYS}))
        read_study(copy, _DRAWS)
    except InputError:
        return file
    return copy


def _values_of_state(study: Study) -> int:
    model = study.model
    stages = sum(study.layout.stages.get(name, 1) for name in model.compartments)
    return (stages + len(model.counters)) * math.prod(model.shape)


def _seconds(file: Path, draws: int, one_process: bool) -> float:
    if not one_process:
        return process("-m", "ensemble", "run", file, "--draws", draws, "--no-report", repeats=1)[0]
    start = time.perf_counter()
    ensemble.run(file, draws=draws, progress=False)
    return time.perf_counter() - start


def wide(files: Sequence[Path] = (), one_process: bool = False) -> None:
    """Time whole commands or, in `one_process`, the same work without start-up."""
    _seconds(TRIAGE, 16, one_process)
    found, refused = [], []
    with tempfile.TemporaryDirectory() as folder:
        for name, file in studies(files, Path(folder)):
            try:
                study = read_study(file, _DRAWS)
                refuse_decisions(study, "run")
                seconds = _seconds(file, _DRAWS, one_process)
            except (InputError, subprocess.CalledProcessError):
                refused.append(name)
            else:
                sizes = _values_of_state(study), len(study.scenarios), study.days
                found.append((seconds, name, *sizes))
    rows = [
        [name, *(f"{size:,}" for size in sizes), f"{seconds:.2f}"]
        for seconds, name, *sizes in sorted(found, reverse=True)
    ]
    table("Study | Values of state | Scenarios | Days | Seconds", rows)
    if refused:
        print(
            f'"run" refuses these, which are faulty or for other commands: {", ".join(refused)}\n'
        )
