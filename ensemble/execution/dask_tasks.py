"""A Dask worker's side of the pool: it fetches a task once, and keeps it for further chunks."""

import asyncio
import pickle
import threading
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
from distributed import get_worker

from ensemble.execution.assignment import WorkerLostError
from ensemble.execution.pools import Task
from ensemble.execution.progress import stop_at_checkpoints

_FETCH_SECONDS = 600


@dataclass
class _HeldTask:
    task: Task | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)
    withdrawn: threading.Event = field(default_factory=threading.Event)


_held: dict[str, _HeldTask] = {}


def run_task(name: str, argument: bytes) -> Any:
    """Call the task that the scheduler's metadata holds under `name`."""
    worker: Any = get_worker()
    held = _held.setdefault(name, _HeldTask())
    with held.lock:
        if held.task is None:
            fetching = asyncio.run_coroutine_threadsafe(
                worker.scheduler.get_metadata(keys=[name]), worker.loop.asyncio_loop
            )
            try:
                pickled = fetching.result(_FETCH_SECONDS)
            except OSError as error:
                raise WorkerLostError from error
            if pickled is None:  # This worker has woken after the work was done.
                forget_task(name)
                return None
            held.task = cloudpickle.loads(pickled)
    stop_at_checkpoints(held.withdrawn)
    return held.task(pickle.loads(argument))


def forget_task(name: str) -> None:
    """Free a task, and stop those of its chunks that nobody will collect."""
    if held := _held.pop(name, None):
        held.withdrawn.set()
