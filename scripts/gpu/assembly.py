"""Our kernels through NVIDIA's assembler, which alone says whether PTX is valid."""

import functools
import os
import re
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ensemble.engines.gpu import ptx
from ensemble.engines.program import Program
from ensemble.language.reading import built_in_names
from ensemble.results.measurement import Measurement, measures_of
from ensemble.study.reading import read_study
from gpu.rows import Row
from gpu.stand_in import PTXAS

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
ARCHITECTURES = ("sm_75", "sm_80", "sm_90")
WITHOUT_SPILLS = "age_triage"


def shipped(name: str) -> dict[str, Any]:
    return dict(yaml.safe_load((CONFIGS / f"{name}.yaml").read_text()))


def stochastic_seir() -> dict[str, Any]:
    return shipped("seir") | {"stochastic": True}


def noisy_school() -> dict[str, Any]:
    """Gamma noise on a rate, and exponential transition probabilities."""
    model = yaml.safe_load((CONFIGS / "models/school_sir.yaml").read_text())
    model["flows"][0]["noise"] = 0.5
    return {"model": model, "stochastic": True, "transition_probability": "exponential"}


def studies() -> dict[str, Any]:
    """A built-in model is assembled in the sweep of its name, if one is shipped."""
    found: dict[str, Any] = {name: {"model": name} for name in built_in_names()}
    paths = sorted(CONFIGS.glob("*.yaml"))
    found |= {path.stem: path for path in paths if "fit" not in shipped(path.stem)}
    return found | {"stochastic seir": stochastic_seir(), "noisy school": noisy_school()}


def program_of(source: Any) -> Program:
    study = read_study(source)
    measures = measures_of(study)
    measurement = Measurement(study, measures.metrics + measures.breakdowns, measures.series)
    return measurement.program(np.dtype("float64" if study.layout.stochastic else "float32"))


def check_study(name: str, source: Any) -> Row:
    return check_text(name, functools.partial(ptx.kernel_text, program_of(source)))


def check_text(name: str, text_for: Callable[[str], str]) -> Row:
    cells, problems = [], []
    for architecture in ARCHITECTURES:
        command = [str(PTXAS), "-v", f"-arch={architecture}", "-o", os.devnull, "-"]
        done = subprocess.run(command, input=text_for(architecture), text=True, capture_output=True)
        registers = re.findall(r"Used (\d+) registers", done.stderr)
        spills = re.findall(r"(\d+) bytes spill stores", done.stderr)
        if done.returncode or not registers or not spills:
            problems.append(f"ptxas for {architecture}: {done.stderr.strip()[:300]}")
            continue
        spilt = sum(map(int, spills))
        cells.append(f"{architecture}: {max(map(int, registers)):>3} / {spilt:<5}")
        if spilt and name == WITHOUT_SPILLS:
            problems.append(f"it spills on {architecture}")
    return Row(name, " ".join(cells).rstrip(), problems)
