"""Whole runs of `ensemble run --device gpu` on the stand-in, each against the same on the CPU."""

import json
import re
import subprocess
import sys
import threading
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import xarray as xr
import yaml

import ensemble
from gpu.broken import BREAKAGES
from gpu.comparison import compare
from gpu.rows import Row

# Neither the kept draws nor the counted ones fill whole blocks, or whole warps.
DRAWS, KEPT = 333, 150


def failure_of(done: subprocess.CompletedProcess[str]) -> list[str]:
    said = [line for line in done.stderr.splitlines() if line[:1].strip()]  # without the stack
    return [f"exit status {done.returncode}", *said[-8:]]


def _by_process(log: str) -> list[str]:
    """Split the driver's log wherever another process opens a GPU."""
    parts: dict[str, str] = {}
    for process, text in re.findall(r"^open (\d+)\n((?:(?!open ).*\n)*)", log, re.M):
        parts[process] = parts.get(process, "") + text
    return list(parts.values()) or [""]


class Sweep:
    def __init__(
        self, name: str, study: dict[str, Any], folder: Path, environment: dict[str, str]
    ) -> None:
        self.name, self._environment = name, environment
        self._folder, self._study = folder / name, study | {"draws": DRAWS, "keep": KEPT}
        self._folder.mkdir()
        self._file = self._folder / "study.yaml"
        self._file.write_text(yaml.safe_dump(self._study, sort_keys=False))
        self._lock = threading.Lock()
        self._on_cpu: list[xr.DataTree] = []

    def check(self) -> Row:
        # Each buffer apart checks bounds best.
        return self._check(f"{self.name}, 1 device", 1, {"XLA_PYTHON_CLIENT_ALLOCATOR": "platform"})

    def check_two_exclusive_devices(self) -> Row:
        """With nothing remembered, the trial must have the GPUs before the run takes them."""
        settings = {"STAND_IN_EXCLUSIVE": str(self._folder / "lock"), **self._new_user("exclusive")}
        return self._check(f"{self.name}, 2 in exclusive mode", 2, settings)

    def _check(self, label: str, devices: int, settings: dict[str, str]) -> Row:
        row, log, _ = self._run(label, ["ensemble"], "cuda", devices, settings)
        log = _by_process(log)[-1]
        launches = Counter(re.findall(r"^launch (\d+) (\w+) (\S+)", log, re.M))
        row.problems.extend(re.findall(r"^failure .*", log, re.M)[:3])
        if others := sorted({name for _, origin, name in launches if origin != "own"}):
            row.problems.append(f"XLA's own kernels were launched: {', '.join(others)}")
        # The first-use check accounts for one launch of each kernel on each device.
        if any(launches[str(device), "own", "kernel"] < 2 for device in range(devices)):
            row.problems.append("a device ran none of the sweep's draws")
        if sum(n for (*_, name), n in launches.items() if name.startswith("count")) <= devices:
            row.problems.append("the bands were not counted on a device")
        return row

    def check_broken(self, name: str) -> Row:
        breakage = BREAKAGES[name]
        row, log, said = self._run(name, ["gpu.broken", name], breakage.engine, 1, {})
        if breakage.reason not in said:
            row.problems.append(f'the result\'s warnings lack "{breakage.reason}": {said}')
        if breakage.engine == "xla" and " xla " not in log:
            row.problems.append("the fallback launched nothing on the device")
        return row

    def check_failed_launch(self, how: str, runs: int = 1) -> Row:
        """Only the first run's trial may meet the failure. Later runs must recall it."""
        settings = {"STAND_IN_LAUNCH": how, **self._new_user(how)}
        problems = []
        for run in range(runs):
            row, log, said = self._run(f"{how} {run}", ["ensemble"], "xla", 1, settings)
            problems += row.problems
            *trials, own = _by_process(log)
            if len(trials) != (run == 0):
                problems.append(f"run {run + 1} had {len(trials)} trial launches")
            if "spoilt" in own or not all("spoilt" in trial for trial in trials):
                problems.append(f"the failure in run {run + 1} was not confined to a trial")
            if "its trial launch failed" not in said:
                problems.append(f"the result's warnings do not name the trial: {said}")
            if " xla " not in own:
                problems.append("the fallback launched nothing on the device")
        return Row(f"it {how}{', and is remembered' * (runs > 1)}", row.found, problems)

    def _new_user(self, label: str) -> dict[str, str]:
        """XLA's pool of memory, as users have it, and no record of a trial."""
        cache = self._folder / f"{label} cache"
        return {"XLA_PYTHON_CLIENT_ALLOCATOR": "default", "XDG_CACHE_HOME": str(cache)}

    def _run(
        self, label: str, module: list[str], engine: str, devices: int, settings: dict[str, str]
    ) -> tuple[Row, str, str]:
        """The row, the driver's log and the result's warnings."""
        output, log = self._folder / label, self._folder / f"{label}.log"
        log.touch()
        command = [sys.executable, "-m", *module, "run", str(self._file), "--device", "gpu"]
        settings = settings | {"STAND_IN_DEVICES": str(devices), "STAND_IN_LOG": str(log)}
        done = subprocess.run(
            [*command, "--output", str(output), "--no-report"],
            env=self._environment | settings,
            text=True,
            capture_output=True,
        )
        if done.returncode:
            return Row(label, "", failure_of(done)), log.read_text(), ""
        found, (cpu, whole) = ensemble.load(output), self._references()
        curves, exact = whole["prior_predictive"].to_dataset(), "stochastic" in self._study
        comparison = compare(found, cpu, curves, exact)
        said, used = " ".join(json.loads(found.attrs["warnings"])), found.attrs["engine"]
        if used != engine:
            comparison.problems.append(f"the engine was {used}, not {engine}. {said}")
        return Row(label, f"{used}: {comparison}", comparison.problems), log.read_text(), said

    def _references(self) -> list[xr.DataTree]:
        """The same sweep on the CPU, and one that keeps every curve."""
        with self._lock:
            if not self._on_cpu:
                warnings.simplefilter("ignore", ensemble.EnsembleWarning)
                studies = self._study, self._study | {"keep": DRAWS}
                self._on_cpu = [ensemble.run(study, device="cpu").load() for study in studies]
            return self._on_cpu
