"""Every check of the GPU engines that needs no GPU. The exit status is 0 only if all hold.

    python3 scripts/launch.py python scripts/check_gpu.py [--colab] [--short]

Our kernels are assembled by ptxas, and whole sweeps run through XLA's CUDA runtime on the stand-in
driver in scripts/gpu. That says nothing of speed, or of what only a real driver would do.
"""

import argparse
import importlib.metadata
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
# What most depends on the versions of JAX and CUDA.
_SHORT = ("age_triage", "counting", "two devices", "faults")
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
    sweeps = [
        sweep("age_triage", assembly.shipped("age_triage")),
        sweep("interventions", assembly.shipped("interventions")),
        sweep("stochastic seir", assembly.stochastic_seir()),
        sweep("noisy school", assembly.noisy_school()),
    ]
    # Devices, trials and fallbacks are alike for any study.
    small = sweep("seir", assembly.shipped("seir") | {"days": 120})
    assembled: Checks = {
        name: partial(assembly.check_study, name, source)
        for name, source in assembly.studies().items()
    }
    assembled["counting"] = partial(assembly.check_text, "counting", ptx.counting_text)
    return {
        "Assembled by ptxas (registers / bytes spilt)": assembled,
        f"{DRAWS} draws on the stand-in, against the CPU's metrics, kept curves and bands": {
            **{f"{each.name} sweep": each.check for each in sweeps},
            "two devices": small.check_two_exclusive_devices,
        },
        "A broken kernel is caught on first use, and the run ends right": {
            name: partial(small.check_broken, name) for name in BREAKAGES
        },
        "A launch that fails does so in a child process, and the run ends right": {
            "aborts": partial(small.check_failed_launch, "aborts", runs=2),
            "faults": partial(small.check_failed_launch, "faults"),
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
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--colab", action="store_true", help=stand_in.COLAB_HELP)
    parser.add_argument("--short", action="store_true", help=f"Check only: {', '.join(_SHORT)}.")
    options = parser.parse_args()
    stand_in.require_tools(options.colab)
    print(f"JAX {importlib.metadata.version('jaxlib')} with the CUDA {stand_in.CUDA} plugin\n")
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["PYTHONPATH"] = stand_in.prepended("PYTHONPATH", stand_in.HERE.parent)
    workers, failures = min(_MOST_AT_ONCE, len(os.sched_getaffinity(0))), []
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(workers) as pool:
        started = {
            title: [
                pool.submit(attempt, name, check)
                for name, check in checks.items()
                if name in _SHORT or not options.short
            ]
            for title, checks in sections(Path(folder)).items()
        }
        for title, futures in filter(lambda section: section[1], started.items()):
            print(title)
            for future in futures:
                print(row := future.result(), flush=True)
                failures.append(bool(row.problems))
            print()
    print(f"{failures.count(False)} passed, {sum(failures)} failed")
    return int(any(failures))


if __name__ == "__main__":
    sys.exit(main())
