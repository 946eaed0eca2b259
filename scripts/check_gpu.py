"""Every check of the GPU engines that needs no GPU. The exit status is 0 only if all hold.

    python3 scripts/launch.py python scripts/check_gpu.py

Our kernels are assembled by ptxas, and whole sweeps run through XLA's CUDA runtime on the stand-in
driver in scripts/gpu. That says nothing of speed, or of what only a real driver would do.
"""

import os
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from gpu import stand_in
from gpu.rows import Row

_MOST_AT_ONCE = 4
Checks = dict[str, Callable[[], Row]]


def check_fallback(name: str) -> Row:
    from gpu.sweeps import failure_of

    paths = stand_in.prepended("PYTHONPATH", stand_in.TOOLS)
    environment = os.environ | {"PYTHONPATH": paths, "CUDA_ROOT": str(stand_in.TOOLKIT)}
    command = [sys.executable, "-m", "gpu.fallback", name]
    done = subprocess.run(command, env=environment, text=True, capture_output=True)
    return Row(name, done.stdout.strip(), failure_of(done) if done.returncode else [])


def sections(folder: Path) -> dict[str, Checks]:
    from gpu import assembly
    from gpu.broken import BREAKAGES
    from gpu.sweeps import DRAWS, Sweep

    from ensemble.engines.gpu import ptx

    sweep = partial(Sweep, folder=folder, environment=stand_in.build(folder))
    # Draws are shared among devices alike for any study, so the longest runs on one alone.
    sweeps = [
        (sweep("age_triage", assembly.shipped("age_triage")), (1, 2)),
        (sweep("interventions", assembly.shipped("interventions")), (1,)),
        (sweep("stochastic seir", assembly.stochastic_seir()), (1, 2)),
    ]
    small = sweep("seir", assembly.shipped("seir") | {"days": 120})
    assembled: Checks = {
        name: partial(assembly.check_study, name, source)
        for name, source in assembly.studies().items()
    }
    assembled["counting"] = partial(assembly.check_text, "counting", ptx.counting_text)
    return {
        "Assembled by ptxas (registers / bytes spilt)": assembled,
        f"{DRAWS} draws on the stand-in, against the CPU's metrics, kept curves and bands": {
            f"{each.name} on {devices}": partial(each.check, devices)
            for each, counts in sweeps
            for devices in counts
        },
        "A broken kernel is caught on first use, and the run ends right": {
            name: partial(small.check_broken, name) for name in BREAKAGES
        },
        "The xla engine compiles for an A100": {
            name: partial(check_fallback, name) for name in ("age_triage", "stochastic seir")
        },
    }


def attempt(name: str, check: Callable[[], Row]) -> Row:
    try:
        return check()
    except Exception:  # The other rows are still worth having.
        return Row(name, "", traceback.format_exc().splitlines()[-8:])


def main() -> int:
    stand_in.require_tools()
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["PYTHONPATH"] = stand_in.prepended("PYTHONPATH", stand_in.HERE.parent)
    workers, failures = min(_MOST_AT_ONCE, len(os.sched_getaffinity(0))), []
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(workers) as pool:
        started = {
            title: [pool.submit(attempt, *check) for check in checks.items()]
            for title, checks in sections(Path(folder)).items()
        }
        for title, futures in started.items():
            print(title)
            for future in futures:
                print(row := future.result(), flush=True)
                failures.append(bool(row.problems))
            print()
    print(f"{failures.count(False)} passed, {sum(failures)} failed")
    return int(any(failures))


if __name__ == "__main__":
    sys.exit(main())
