"""Run a command in the project's own virtual environment, making it first if need be.

    python3 scripts/launch.py ensemble run configs/age_triage.yaml
    python3 scripts/launch.py pytest

The environment is the folder .venv, or the one that ENSEMBLE_VENV names.
"""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PINS = ROOT / "constraints" / "python{}.{}.txt".format(*sys.version_info)
COLAB = ROOT / "constraints" / "colab.txt"
EXTRAS_FOR_WORD = {
    "pytest": "test",
    "scripts/remake_docs.py": "test",
    "mkdocs": "docs",
    "ruff": "lint",
    "mypy": "lint",
    "lint-imports": "lint",
    "scripts/benchmark.py": "benchmark",
    "fit": "fit",
    "backtest": "fit",
    "explore": "explore",
    "--netcdf": "netcdf",
    "parquet": "parquet",
    "--workers": "cluster",
    "--scheduler": "cluster",
    "--cluster": "cluster",
}
GPU_SCRIPTS = {"check_gpu.py", "stand_in.py"}


def pip_install(programs: Path, arguments: list[str]) -> None:
    pip = [str(programs / "python"), "-m", "pip", "--disable-pip-version-check", "--quiet"]
    if subprocess.call([*pip, "install", *arguments], stdout=sys.stderr):
        sys.exit("The installation failed; pip's message is above.")


def install(environment: Path, programs: Path, extras: list[str]) -> None:
    """Install the project with its extras, unless the same request has been met before."""
    arguments = ["--editable", f"{ROOT}[{','.join(extras)}]" if extras else str(ROOT)]
    request = (ROOT / "pyproject.toml").read_bytes() + repr(arguments).encode()
    if PINS.exists():
        arguments += ["--constraint", str(PINS)]
        request += PINS.read_bytes()
    done = environment / f"installed-{hashlib.sha256(request).hexdigest()[:16]}"
    if done.exists():
        return
    print(f"Installing into {environment}. This is done once.", file=sys.stderr)
    if not any(programs.glob("pip*")):
        venv.create(environment, with_pip=True, symlinks=os.name != "nt")
    pip_install(programs, arguments)
    # As pip does for the other packages. Where Python may not write bytecode, as in many
    # containers, every command would otherwise compile the source again.
    subprocess.call(
        [programs / "python", "-m", "compileall", "-q", ROOT / "ensemble"], stdout=sys.stderr
    )
    done.touch()


def gpu_tools_for(programs: Path) -> list[str]:
    import tomllib  # Not at the top, where an old Python would fail before it is told why.

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    ask = "import importlib.metadata as m; print(m.version('jaxlib'))"
    jaxlib = subprocess.check_output([str(programs / "python"), "-c", ask], text=True).strip()
    # The plugin works only with the jaxlib of its own version.
    wanted = project["optional-dependencies"]["gpu-check"]
    return [f"{name}=={jaxlib}" if name.startswith("jax-") else name for name in wanted]


def install_gpu_tools(folder: Path, programs: Path, arguments: list[str]) -> None:
    """Apart from the other packages, or every JAX program there would load the CUDA plugin."""
    done = folder / f"installed-{hashlib.sha256(repr(arguments).encode()).hexdigest()[:16]}"
    if not done.exists():
        print(f"Installing up to 1.1 GB into {folder}. This is done once.", file=sys.stderr)
        shutil.rmtree(folder, ignore_errors=True)
        pip_install(programs, ["--no-deps", "--target", str(folder), *arguments])
        done.touch()


def use_colabs_jax(folder: Path, programs: Path) -> None:
    """Put Colab's JAX and plugin before the environment's own, for this command alone."""
    if sys.version_info < (3, 12):
        sys.exit("Colab's JAX needs Python 3.12 or later.")
    install_gpu_tools(folder, programs, re.findall(r"(?m)^\w\S+", COLAB.read_text("utf-8")))
    os.environ["ENSEMBLE_GPU_TOOLS"] = str(folder)
    paths = [str(folder), os.environ.get("PYTHONPATH")]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))


def needs_gpu_tools(command: list[str]) -> bool:
    return any(Path(word).name in GPU_SCRIPTS for word in command)


def extras_for(command: list[str]) -> list[str]:
    words = {part for word in command for part in word.split("=")}
    extras = {extra for word, extra in EXTRAS_FOR_WORD.items() if word in words}
    if any(word.lower().endswith(".parquet") for word in command):
        extras.add("parquet")
    if any(map(names_a_country, command)) or needs_gpu_tools(command):
        extras.add("countries")
    return sorted(extras)


def names_a_country(word: str) -> bool:
    """Whether it is a study file with that key. No YAML parser is installed yet."""
    try:
        is_study = word.lower().endswith((".yaml", ".yml", ".json")) and Path(word).is_file()
        content = Path(word).read_bytes().replace(b"\0", b"") if is_study else b""
    except OSError:
        return False
    return bool(re.search(rb"""(?m)(?:^|[{,\x80-\xff])\s*["']?country["']? *:""", content))


def main(command: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("ensemble needs Python 3.11 or later.")
    if not command:
        sys.exit(__doc__)
    environment = Path(os.environ.get("ENSEMBLE_VENV", ROOT / ".venv")).resolve()
    programs = environment / ("Scripts" if os.name == "nt" else "bin")
    install(environment, programs, extras_for(command))
    if needs_gpu_tools(command) and sys.platform == "linux":
        if "--colab" in command:
            use_colabs_jax(environment / "gpu-tools-colab", programs)
        else:
            install_gpu_tools(environment / "gpu-tools", programs, gpu_tools_for(programs))
    os.environ["PATH"] = f"{programs}{os.pathsep}{os.environ.get('PATH', '')}"
    program = str(programs / command[0])
    if os.name == "nt":  # Windows cannot replace a process by another
        return subprocess.call([program, *command[1:]])
    os.execv(program, [program, *command[1:]])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
