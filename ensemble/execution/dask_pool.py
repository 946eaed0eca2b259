"""A pool of Dask workers. Dask schedules the chunks, and reruns those of a lost worker."""

import asyncio
import pickle
import pkgutil
import threading
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import cloudpickle
from distributed import KilledWorker, Worker, WorkerPlugin, get_worker
from distributed.client import FutureCancelledError

from ensemble import version
from ensemble.errors import RunError
from ensemble.execution.pools import Submit, Task
from ensemble.execution.progress import note

CHUNKS_PER_THREAD = 4  # in flight or waiting: enough to hide the round trips and a slow worker
_ATTEMPTS = 3  # for a chunk that Dask gave up on, having seen several workers die with it
_PATIENCE_SECONDS = 15
_ANSWER_SECONDS = 120
_COUNT_SECONDS = 3  # between counts of the workers, while none is missing
_LOST = "the connection to the Dask scheduler was lost\nThe same command carries on."


class WorkerJobs(Protocol):
    """The processes or batch jobs that this run started, each of which holds one worker."""

    count: int
    advice: str

    def start_missing(self, address: str) -> None:
        """Start workers for the scheduler at `address` until there are `count` of them."""

    def reap(self) -> list[str]:
        """Forget the workers that have ended, and return a message about each."""


class DaskPool:
    """A `Pool` on a Dask cluster. `jobs` is None if the run did not start the cluster."""

    def __init__(self, client: Any, jobs: WorkerJobs | None) -> None:
        self._client, self._jobs = client, jobs
        self._address = client.scheduler.address
        self._threads: dict[str, int] = {}
        self._deaths_since_a_result = 0
        self._last_poll = 0.0
        self._note_waiting_at = time.monotonic() + _PATIENCE_SECONDS
        if jobs:
            jobs.start_missing(self._address)
        else:
            self._refuse_other_versions()

    @contextmanager
    def running(self, task: Task, threads: int | None) -> Iterator[Submit]:
        name = f"ensemble-{uuid.uuid4().hex}"
        # A worker that dies just now fails the call, but the others have the plugin by then.
        with suppress(OSError):
            self._client.register_plugin(_TaskHolder(cloudpickle.dumps(task)), name=name)

        def submit(argument: Any, priority: int) -> Future[Any]:
            loop = self._client.loop.asyncio_loop
            return asyncio.run_coroutine_threadsafe(self._compute(name, argument, priority), loop)

        try:
            yield submit
        finally:
            if self._client.status == "running":
                with suppress(OSError, ValueError):  # unreachable workers need no tidying
                    call = self._client.scheduler.unregister_worker_plugin
                    self._client.sync(call, name=name, callback_timeout=2)

    def max_in_flight(self) -> int:
        return CHUNKS_PER_THREAD * max(1, sum(self._threads.values()))

    def poll(self) -> None:
        now = time.monotonic()
        if self._client.status != "running":
            raise RunError(_LOST)
        has_all_workers = len(self._threads) >= (self._jobs.count if self._jobs else 1)
        if now < self._last_poll + (_COUNT_SECONDS if has_all_workers else 0.4):
            return
        self._last_poll = now
        try:
            call = self._client.scheduler.ncores
            self._threads = self._client.sync(call, callback_timeout=_ANSWER_SECONDS)
        except OSError as error:
            raise RunError(_LOST) from error
        if self._threads:
            self._note_waiting_at = now + _PATIENCE_SECONDS
        elif now > self._note_waiting_at:
            self._note_waiting_at = float("inf")
            note(f"Waiting for workers to join {self._address}.")
        if self._jobs and len(self._threads) < self._jobs.count:
            self._replace_ended(self._jobs)

    def _replace_ended(self, jobs: WorkerJobs) -> None:
        for ending in jobs.reap():
            self._deaths_since_a_result += 1
            # All workers may fairly reach a time limit together, but not over and over.
            if self._deaths_since_a_result > 2 * jobs.count:
                raise RunError(
                    f"workers keep dying before a chunk is done: {ending}\n{jobs.advice}"
                )
            note(f"Replacing a worker: {ending}.")
        jobs.start_missing(self._address)

    async def _compute(self, name: str, argument: Any, priority: int) -> Any:
        for _ in range(_ATTEMPTS):
            future = self._client.submit(
                run_chunk,
                version.__version__,
                name,
                pickle.dumps(argument),  # opened only after the check of the version
                key=f"chunk-{uuid.uuid4().hex}",
                priority=-priority,
            )
            try:
                answer = await future
            except KilledWorker:
                continue
            except FutureCancelledError as error:
                raise RunError(_LOST) from error
            finally:
                future.release()
            self._deaths_since_a_result = 0
            return answer
        raise RunError(
            f"workers keep dying on the chunk that starts at {priority}\n"
            "They may need more memory or time."
        )

    def _refuse_other_versions(self) -> None:
        # Asked through the standard library, so that a worker without the package can answer.
        question = (pkgutil.resolve_name, "ensemble.version:__version__")
        try:
            self._client.run_on_scheduler(*question)
        except ImportError as error:
            raise RunError(
                f"the scheduler at {self._address} cannot import ensemble\n"
                "Start it from an environment that has the package, like its workers."
            ) from error
        versions = self._client.run(*question, on_error="return")
        for address, theirs in versions.items():
            if theirs != version.__version__ and not isinstance(theirs, OSError):
                workers = self._client.sync(self._client.scheduler.identity)["workers"]
                name = workers.get(address, {}).get("name", address)
                raise _version_error(name, address, theirs, version.__version__)


class _TaskHolder(WorkerPlugin):
    """Carries the pickled task. Dask sends a plugin to each worker once, even to a late one."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self._task: Task | None = None

    def setup(self, worker: Worker) -> None:
        self._lock = threading.Lock()

    def task(self) -> Task:
        """Unpickle the task on first use: after the version check, and off the event loop."""
        with self._lock:
            if self._task is None:
                self._task = cloudpickle.loads(self._pickled)
            return self._task


def run_chunk(wanted_version: str, name: str, argument: bytes) -> Any:
    """Run the task of the plugin `name` on a worker, unless the package's versions differ.

    Every release must keep this name and signature, so that a mismatched worker can report itself.
    """
    worker = get_worker()
    if wanted_version != version.__version__:
        raise _version_error(worker.name, worker.address, version.__version__, wanted_version)
    holder = worker.plugins[name]
    assert isinstance(holder, _TaskHolder)
    return holder.task()(pickle.loads(argument))


def _version_error(name: object, address: str, theirs: object, ours: str) -> RunError:
    has = f"has ensemble {theirs}" if isinstance(theirs, str) else "cannot import ensemble"
    return RunError(
        f'the worker "{name}" at {address} {has}, but this run uses {ours}\n'
        "Install the same version on every machine, and restart the workers."
    )
