"""Freeze one of two workers in each kind of job, and compare with an undisturbed run.

Usage: check_frozen_worker.py [JOB...]. It fails if any bit differs, or if a run takes a minute
longer than usual, so use an idle machine.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import ensemble

_SWEEP = "model: sir\ndays: 300\nparameters: {R0: {uniform: [2, 3]}}\n"
_FIT = """model: sir
draws: 64
parameters: {population: 1000000, R0: {uniform: [1, 3]}}
fit: {data: cases.csv, region: place, method: laplace, starts: 1, forecast: {weeks: 1},
      observe: {cases: {output: infections, values: counts}}}
"""
_DECISION = """draws: 1024
scenarios:
  baseline:
    interventions: [{parameter: R0, scale: 0.5, from_day: {decide: [0, 60]}, for_days: 30}]
goal: {minimise: infectious_peak}
"""
_JOBS = {
    "run": (_SWEEP + "draws: 1048576\n", []),
    "sensitivity": (_SWEEP + "draws: 262144\n", []),
    "fit": (_FIT, []),
    "backtest": (_FIT, ["--from=2024-02-03", "--until=2024-02-17"]),
    "decide": (_SWEEP + _DECISION, []),
}


def _freeze(run: "subprocess.Popen[str]", moment: str) -> None:
    """Stop a worker before it joins the scheduler, or once it has begun to compute."""
    joined_at: dict[int, float] = {}
    while run.poll() is None:
        for child in psutil.Process(run.pid).children():
            used = child.cpu_times().user
            if any(link.status == "ESTABLISHED" for link in child.net_connections()):
                joined_at.setdefault(child.pid, used)
            is_due = moment == "before" or used > joined_at.get(child.pid, used) + 0.5
            if is_due and "ensemble.execution.worker" in child.cmdline():
                child.suspend()
                return
        time.sleep(0.05)
    sys.exit("The run ended before a worker could be frozen.")


def _seconds(folder: Path, job: str, moment: str) -> float:
    study, flags = _JOBS[job]
    (folder / "study.yaml").write_text(study)
    command = [sys.executable, "-m", "ensemble", job, "study.yaml", *flags, "--workers=2"]
    command += ["--no-report", f"--output={job}-{moment}"]
    began = time.monotonic()
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, text=True) as run:
        if moment != "never":
            _freeze(run, moment)
    if run.returncode:
        sys.exit(f"{job} failed")
    return time.monotonic() - began


def main() -> None:
    passed = True
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [
            f"2024-{1 + day // 31:02}-{1 + day % 31:02},{place},{round(growth**day * 3)}"
            for place, growth in (("a", 1.08), ("b", 1.1), ("c", 1.06))
            for day in range(59)
        ]
        (folder / "cases.csv").write_text("\n".join(["date,place,cases", *rows]))
        for job in sys.argv[1:] or _JOBS:
            usual = _seconds(folder, job, "never")
            expected = ensemble.load(folder / f"{job}-never")
            for moment in ("before", "during"):
                seconds = _seconds(folder, job, moment)
                is_same = ensemble.load(folder / f"{job}-{moment}").identical(expected)
                passed &= is_same and seconds < usual + 60
                bits = "the same" if is_same else "OTHER"
                print(
                    f"{job}, frozen {moment}: {seconds:.0f} s, usually {usual:.0f} s, {bits} bits"
                )
    sys.exit(not passed)


if __name__ == "__main__":
    main()
