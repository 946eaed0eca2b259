"""A Dask worker process: `python -m ensemble.execution.worker`.

Unlike `dask worker`, it keeps to its cores, opens no public dashboard and has no nanny: the run
that started it replaces it.
"""

import argparse
import asyncio
import logging
import os
import sys
import threading
from concurrent.futures import Future
from typing import Any

# Chunks are few and long, so Dask's watching of itself would only take time from them.
DASK_SETTINGS = {
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.comm.compression": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}
# Dask always opens an HTTP port. With no routes and on loopback, it offers nothing.
NO_DASHBOARD: dict[str, Any] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("scheduler", help='its address, or "-" to read that from standard input')
    parser.add_argument("--name", required=True)
    parser.add_argument("--nthreads", type=int, required=True)
    parser.add_argument("--cores", type=int, nargs="*")
    parser.add_argument("--death-timeout", type=float, default=60)
    options, _ = parser.parse_known_args()  # dask-jobqueue adds options that do not apply
    if options.cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, options.cores)  # before any thread exists, so that all inherit it
    os.environ.update(PJRT_NPROC=str(options.nthreads), OPENBLAS_NUM_THREADS="1")
    address: Future[str] = Future()
    if options.scheduler == "-":
        logging.disable(logging.CRITICAL)  # the terminal is shared, and the run reports failures
        threading.Thread(target=_follow_parent, args=[address], daemon=True).start()
    else:
        address.set_result(options.scheduler)
    asyncio.run(_serve(address, options))


def _follow_parent(address: Future[str]) -> None:
    """Standard input gives the address, and closes when the parent dies, however it dies."""
    if line := sys.stdin.readline().strip():
        address.set_result(line)
        sys.stdin.read()
    os._exit(0)


async def _serve(address: Future[str], options: argparse.Namespace) -> None:
    import dask
    from distributed import Worker
    from distributed.comm import get_address_host
    from distributed.utils import get_ip

    dask.config.set(DASK_SETTINGS)
    worker = await Worker(
        address.result(),
        # Only the interface that faces the scheduler. Dask's default is every one.
        host=get_ip(get_address_host(address.result())),
        name=options.name,
        nthreads=options.nthreads,
        death_timeout=options.death_timeout,
        memory_limit=0,  # a worker that paused itself for memory would stall the run
        **NO_DASHBOARD,
    )
    await worker.finished()
    os._exit(0)  # without waiting for chunks that nobody will collect


if __name__ == "__main__":
    main()
