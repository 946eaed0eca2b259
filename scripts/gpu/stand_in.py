"""Run any command with stand-in GPUs under XLA's real CUDA runtime.

    python3 scripts/launch.py python scripts/gpu/stand_in.py [--devices 2] [--log FILE] COMMAND...

for example with the command `python -m ensemble run configs/seir.yaml --device gpu --draws 300`.
JAX then finds A100s, which execute PTX on this processor: the package's own, and XLA's, except
for calls of cuBLAS. An unknown instruction or an access out of bounds is printed, fails as it
would on a GPU, and makes the exit status 70 even if the command recovers. The log has a line
`launch DEVICE own|xla KERNEL BLOCKS THREADS` for each launch.

It needs Linux, gcc and the wheels of the extra `gpu-check`. The launcher puts those in the folder
gpu-tools of its environment, where nothing else finds them; ENSEMBLE_GPU_TOOLS names another.
From JAX 0.12 each buffer is an allocation of its own, so its bounds are checked exactly. Set
XLA_PYTHON_CLIENT_ALLOCATOR=default for XLA's pool, and STAND_IN_MEMORY for a device's bytes.
STAND_IN_EXCLUSIVE names a file whose lock admits one process at a time, as exclusive mode does.
STAND_IN_LAUNCH=aborts, faults or idles spoils every launch of the package's own kernels.
XLA gets no flags here, so it compiles as it does for users.
"""

import argparse
import importlib.metadata
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
TOOLS = Path(os.environ.get("ENSEMBLE_GPU_TOOLS") or Path(sys.prefix, "gpu-tools")).resolve()
CUDA = 13 if (TOOLS / "nvidia/cu13").exists() else 12
TOOLKIT = TOOLS / "nvidia" / {12: "cuda_nvcc", 13: "cu13"}[CUDA]
PTXAS = TOOLKIT / "bin/ptxas"
COLAB_HELP = "Use Colab's JAX and CUDA 13 plugin, which the launcher then installs."
_LIBRARIES = "cuda.so.1 cudart.so.{0} nvidia-ml.so.1 cudnn.so.9 cublas.so.{0} cublasLt.so.{0}"
# XLA hands the driver whatever its assembler wrote, so this one passes the PTX on.
_ASSEMBLER = """#!/bin/sh
[ "$1" = --version ] && exec {ptxas} --version
source=$1
while [ "$1" != -o ]; do shift; done
{{ echo '// XLA'; cat "$source"; printf '\\0'; }} > "$2"
"""
# JAX loads its plugins before it looks for the device files that the stand-in lacks.
_PLUGIN = """from jax._src import hardware_utils
def initialize():
    hardware_utils.has_visible_nvidia_gpu = lambda: True
"""


def require_tools(colab: bool = False) -> None:
    """Exit with a list of what is missing, if anything is."""
    version = importlib.metadata.version("jaxlib")
    needs = {
        "Linux": sys.platform == "linux",
        "gcc": shutil.which("gcc"),
        f"ptxas in {TOOLS}": PTXAS.exists(),
        "the wheels of constraints/colab.txt": not colab or CUDA == 13,
    }
    for name in (f"jax-cuda{CUDA}-pjrt", f"jax-cuda{CUDA}-plugin"):
        record = TOOLS / f"{name.replace('-', '_')}-{version}.dist-info"
        needs[f"{name} {version} in {TOOLS}"] = record.exists()
    if missing := [name for name, found in needs.items() if not found]:
        print("The stand-in GPU needs:", *missing, sep="\n  ", file=sys.stderr)
        print('"python3 scripts/launch.py python SCRIPT" installs the wheels.', file=sys.stderr)
        sys.exit(2)


def build_driver(folder: Path) -> dict[str, str]:
    """Make libstand_in.so in the folder, and return the variables that it reads."""
    command = ["gcc", "-O2", "-shared", "-fPIC", "-fcf-protection=none", "-Wl,-Bsymbolic-functions"]
    command += [f"-DCUDA_VERSION={12090 if CUDA == 12 else 13000}"]
    command += ["-Wl,-soname,libstand_in.so", "-o", str(folder / "libstand_in.so")]
    subprocess.run([*command, HERE / "driver.c", HERE / "executor.c", "-ldl"], check=True)
    translate = ["env", f"PYTHONPATH={HERE.parent}", sys.executable, "-SPm", "gpu.translate"]
    return {"STAND_IN_FOLDER": str(folder), "STAND_IN_TRANSLATE": shlex.join(translate)}


def build(folder: Path) -> dict[str, str]:
    """Make the stand-in in the folder, and return the environment of a process that uses it."""
    settings = build_driver(folder)
    for name in _LIBRARIES.format(CUDA).split():
        (folder / f"lib{name}").symlink_to("libstand_in.so")
    (folder / "nvvm").symlink_to(TOOLKIT / "nvvm")
    assembler = _ASSEMBLER.format(ptxas=shlex.quote(str(PTXAS)))
    for name, text in {"bin/ptxas": assembler, "jax_plugins/stand_in.py": _PLUGIN}.items():
        (folder / name).parent.mkdir()
        (folder / name).write_text(text)
    (folder / "bin/ptxas").chmod(0o755)
    settings |= {
        "JAX_PLATFORMS": "cuda,cpu",
        "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
        "JAX_ENABLE_COMPILATION_CACHE": "false",  # It would keep PTX where cubins belong.
        "XDG_CACHE_HOME": str(folder / "cache"),  # for the trial launch's record
        "CUDA_ROOT": str(folder),
        "LD_LIBRARY_PATH": prepended("LD_LIBRARY_PATH", folder),
        "PYTHONPATH": prepended("PYTHONPATH", folder, TOOLS),
    }
    return {"XLA_PYTHON_CLIENT_ALLOCATOR": "platform", **os.environ, **settings}


def prepended(variable: str, *folders: Path) -> str:
    return os.pathsep.join(filter(None, [*map(str, folders), os.environ.get(variable)]))


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--devices", type=int, choices=range(1, 9), default=1)
    parser.add_argument("--log", type=Path)
    parser.add_argument("--colab", action="store_true", help=COLAB_HELP)
    parser.add_argument("command", nargs=argparse.PARSER)
    options = parser.parse_args()
    require_tools(options.colab)
    with tempfile.TemporaryDirectory() as folder:
        log = (options.log or Path(folder, "log")).resolve()
        log.write_text("")
        settings = {"STAND_IN_DEVICES": str(options.devices), "STAND_IN_LOG": str(log)}
        status = subprocess.call(options.command, env=build(Path(folder)) | settings)
        failed = any(line.startswith("failure") for line in log.read_text().splitlines())
        return status or 70 * failed


if __name__ == "__main__":
    sys.exit(main())
