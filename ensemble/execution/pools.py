"""The `Pool` protocol, through which the runner computes chunks, and its thread-based version."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context
from queue import PriorityQueue
from typing import Any, Protocol

from ensemble.execution.cores import usable_cores
from ensemble.execution.progress import stop_at_checkpoints
from ensemble.execution.shutdown import abandon_threads

Task = Callable[[Any], Any]
# Takes the task's argument and its priority. The queued call with the lowest number runs first.
Submit = Callable[[Any, int], Future[Any]]

_GRACE_SECONDS = 3.0  # how long a stopping run waits for the chunks that are under way
_SPARE_CHUNKS = 5  # keep a few threads busy while the caller imports or writes


class Pool(Protocol):
    def running(
        self, task: Task, threads: int | None, before_repeat: Callable[[Any], None]
    ) -> AbstractContextManager[Submit]:
        """Return a context that yields a function for submitting calls of `task`.

        A pool that starts a call again, perhaps while the first attempt goes on, first passes its
        argument to `before_repeat`.
        """

    def max_in_flight(self) -> int:
        """Return how many chunks may be running or queued at once."""

    def poll(self) -> None:
        """Check the workers' health, and raise if the pending chunks can never finish."""


class ThreadPool:
    """A `Pool` of daemon threads. Unlike an executor's, they cannot keep a stopped run alive."""

    _size = 1

    @contextmanager
    def running(
        self, task: Task, threads: int | None, before_repeat: Callable[[Any], None]
    ) -> Iterator[Submit]:
        self._size = threads or usable_cores()
        waiting: PriorityQueue[tuple[float, int, Any, Future[Any] | None]] = PriorityQueue()
        arrivals = itertools.count()
        stopping = threading.Event()

        def work() -> None:
            stop_at_checkpoints(stopping)
            while True:
                *_, argument, future = waiting.get()
                if future is None:
                    return
                if future.set_running_or_notify_cancel():
                    try:
                        future.set_result(task(argument))
                    except BaseException as error:
                        future.set_exception(error)

        workers: list[threading.Thread] = []

        def submit(argument: Any, priority: int) -> Future[Any]:
            future: Future[Any] = Future()
            waiting.put((priority, next(arrivals), argument, future))
            if len(workers) < self._size:
                worker = threading.Thread(
                    target=copy_context().run, args=[work], name="ensemble-chunks", daemon=True
                )
                workers.append(worker)  # first, since a signal may interrupt `start`
                worker.start()
            return future

        try:
            yield submit
        finally:
            stopping.set()
            abandon_threads(workers)
            for _ in workers:
                waiting.put((math.inf, next(arrivals), None, None))
            deadline = time.monotonic() + _GRACE_SECONDS
            # Not `join`: a second Ctrl-C within it marks a running thread as ended.
            while any(worker.is_alive() for worker in workers) and time.monotonic() < deadline:
                time.sleep(0.001)

    def max_in_flight(self) -> int:
        return 2 * self._size + _SPARE_CHUNKS

    def poll(self) -> None:
        """Do nothing, since threads cannot be lost."""
