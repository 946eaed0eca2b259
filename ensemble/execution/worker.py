"""A Dask worker process: `python -m ensemble.execution.worker`.

Unlike `dask worker`, it is pinned to its cores and opens no public dashboard. It has no nanny
process either, because the run that started it replaces it if it dies.
"""

import argparse
import asyncio
import importlib
import json
import logging
import os
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ensemble.execution.tls import security_from_file

# Chunks are few and long, so Dask's self-monitoring would only take time from them.
DASK_SETTINGS = {
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.comm.compression": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
_HEARTBEAT_SECONDS = 5
# Dask always opens an HTTP port. With no routes and on loopback, it offers nothing.
NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("scheduler", help='its address, or "-" to read that from standard input')
    parser.add_argument("--name", required=True)
    parser.add_argument("--nthreads", type=int, required=True)
    parser.add_argument("--cores", type=int, nargs="*")
    parser.add_argument("--death-timeout", type=float, default=60)
    parser.add_argument("--key", action="append", default=[], help="a file that may hold the key")
    options = parser.parse_args()
    if options.cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, options.cores)  # before any thread exists, so that all inherit it
    os.environ.update(PJRT_NPROC=str(options.nthreads), OPENBLAS_NUM_THREADS="1")
    if options.scheduler == "-":
        logging.disable(logging.CRITICAL)  # the terminal is shared, and the run reports failures
    for module in ("numpy", "distributed"):  # while the parent starts its scheduler
        importlib.import_module(module)
    connection = _follow_parent() if options.scheduler == "-" else [options.scheduler, *options.key]
    asyncio.run(_serve(connection[0], [*map(Path, connection[1:])], options))


def _follow_parent() -> list[str]:
    """Read the scheduler's address and the key files from standard input, and return them.

    A thread then waits on the same pipe, and ends this process when the parent dies. On Windows,
    loading a library such as NumPy's or SciPy's hangs while a thread is reading standard input, so
    the pipe is first moved to another descriptor.
    """
    pipe = os.fdopen(os.dup(0), "rb", buffering=0)
    with Path(os.devnull).open("rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    if not (line := pipe.readline()):
        os._exit(0)
    connection: list[str] = json.loads(line)

    def leave_with_parent() -> None:
        pipe.read()
        for key in map(Path, connection[1:]):
            with suppress(OSError):
                key.unlink()
                key.parent.rmdir()
        os._exit(0)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    return connection


async def _serve(address: str, keys: list[Path], options: argparse.Namespace) -> None:
    import dask
    from distributed import Worker
    from distributed.comm import get_address_host
    from distributed.utils import get_ip

    dask.config.set(DASK_SETTINGS)
    readable_keys = [key for key in keys if os.access(key, os.R_OK)]
    if keys and not readable_keys:
        raise SystemExit(f"This node cannot read the run's key at {' or '.join(map(str, keys))}.")

    class QuietWorker(Worker):
        """Sends fewer heartbeats: two a second would cost the driver more than the chunks do."""

        _next_beat = 0.0

        async def heartbeat(self) -> None:
            if time.monotonic() >= self._next_beat:
                self._next_beat = time.monotonic() + _HEARTBEAT_SECONDS
                await super().heartbeat()

        async def close(self, *arguments: Any, **options: Any) -> Any:
            # Dask would hold the node for 30 seconds, for chunks that nobody will collect.
            return await super().close(*arguments, **options | {"executor_wait": False})

    worker = await QuietWorker(
        address,
        # Only the interface that faces the scheduler. Dask's default is every one.
        host=get_ip(get_address_host(address)),
        security=security_from_file(readable_keys[0]) if readable_keys else None,
        name=options.name,
        nthreads=options.nthreads,
        death_timeout=options.death_timeout,
        memory_limit=0,  # a worker that paused itself for memory would stall the run
        **NO_DASHBOARD,
    )
    await worker.finished()
    os._exit(0)  # without waiting for those chunks


if __name__ == "__main__":
    main()
