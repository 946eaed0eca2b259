"""How many cores this process may use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path


def usable_cores() -> int:
    """Return the smallest limit set by the affinity mask, a cgroup or the Slurm allocation."""
    limits = [len(allowed_cores()), *cgroup_quotas()]
    allotted = os.environ.get("SLURM_CPUS_PER_TASK", "")
    if allotted.isdecimal():
        limits.append(int(allotted))
    return max(1, min(limits))


def allowed_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cgroup_quotas(root: Path = Path("/")) -> Iterator[int]:
    """Yield the CPU quota, in cores, of each cgroup (v1 or v2) that limits this process."""
    groups = root / "sys/fs/cgroup"
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:
                words = _read(groups / level / "cpu.max").split()
            elif "cpu" in controllers.split(","):
                folder = groups / "cpu" / level
                words = [_read(folder / f"cpu.cfs_{part}_us") for part in ("quota", "period")]
            else:
                break
            if len(words) == 2 and all(word.isdecimal() for word in words):
                yield math.ceil(int(words[0]) / int(words[1]))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
