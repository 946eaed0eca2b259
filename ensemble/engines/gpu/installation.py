"""What is installed for NVIDIA's GPUs, found without opening one."""

import ctypes
import importlib.metadata
import importlib.util
import re
from typing import NamedTuple

_PLUGIN = re.compile(r"jax-cuda(\d+)-(?:plugin|pjrt)")
_MAJOR_CAPABILITY, _MINOR_CAPABILITY = 75, 76  # of CUdevice_attribute
# CUDA 13 dropped the GPUs before this compute capability.
_OLDEST_FOR_CUDA_13 = (7, 5)


class Gpu(NamedTuple):
    uuid: str
    capability: tuple[int, int]


class Driver(NamedTuple):
    """`cuda` is the newest CUDA that the driver supports, such as 12090 for 12.9, or 0."""

    cuda: int
    gpus: list[Gpu]


def driver() -> Driver:
    """Ask the driver for the visible GPUs. That makes no context, and so takes no GPU."""
    try:
        library = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return Driver(0, [])

    def ask(function: str, *arguments: int) -> int:
        answer = ctypes.c_int()
        getattr(library, function)(ctypes.byref(answer), *arguments)
        return answer.value

    gpus = []
    for i in range(0 if library.cuInit(0) else ask("cuDeviceGetCount")):
        device, uuid = ask("cuDeviceGet", i), ctypes.create_string_buffer(16)
        library.cuDeviceGetUuid(uuid, device)
        major = ask("cuDeviceGetAttribute", _MAJOR_CAPABILITY, device)
        minor = ask("cuDeviceGetAttribute", _MINOR_CAPABILITY, device)
        gpus.append(Gpu(uuid.raw.hex(), (major, minor)))
    return Driver(ask("cuDriverGetVersion"), gpus)


def packages() -> dict[str, str]:
    """Return the versions of JAX's, NVIDIA's and LLVM's packages, or none if JAX has no plugin."""
    found: dict[str, str] = {}
    if importlib.util.find_spec("jax_plugins"):
        for package in importlib.metadata.distributions():
            name = "".join(package.metadata.get_all("Name", [])).lower().replace("_", "-")
            if name.startswith(("jax", "nvidia", "llvmlite")):
                found.setdefault(name, package.version)  # The first on the path is imported.
    return found


def cuda_plugins() -> dict[int, dict[str, str]]:
    """Return the versions of the packages of JAX's plugin, for each major version of CUDA."""
    found: dict[int, dict[str, str]] = {}
    for name, version in sorted(packages().items()):
        if match := _PLUGIN.fullmatch(name):
            found.setdefault(int(match[1]), {})[name] = version
    return found


def plugin_problem() -> str:
    """Say what is wrong with JAX's CUDA plugins and how to mend it, or return ""."""
    if not (plugins := cuda_plugins()):
        return ""
    jaxlib, newest = importlib.metadata.version("jaxlib"), _newest_usable_cuda(max(plugins))
    best = max((cuda for cuda in plugins if cuda <= newest), default=newest)
    install = f'pip install "jax[cuda{best}]=={jaxlib}"'
    others = " ".join(name for cuda in plugins if cuda != best for name in plugins[cuda])
    mend = f"Run: pip uninstall {others}; {install}" if others else f"Run: {install}"
    if len(plugins) > 1:
        clashing = " and ".join(f"CUDA {cuda}" for cuda in plugins)
        return f"JAX's plugins for {clashing} are both installed, and clash. {mend}"
    if others:
        return f"JAX's plugin is for CUDA {max(plugins)}, too new for this driver or GPU. {mend}"
    for name, version in plugins[best].items():
        if version != jaxlib:
            return f"{name} is at {version}, but must match jaxlib {jaxlib}. {mend}"
    return ""


def _newest_usable_cuda(without_gpus: int) -> int:
    cuda, gpus = driver()
    if not gpus:
        return without_gpus
    is_old = min(gpu.capability for gpu in gpus) < _OLDEST_FOR_CUDA_13
    return 12 if is_old else max(12, cuda // 1000)
