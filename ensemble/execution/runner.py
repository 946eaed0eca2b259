"""Runs a task over chunks, here or on a cluster, and yields the results in order."""

import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from ensemble.errors import InputError
from ensemble.execution.journal import Journal
from ensemble.execution.leaving import stopped_with
from ensemble.execution.pools import Pool, Task, ThreadPool
from ensemble.execution.progress import note, progress_bar
from ensemble.execution.records import Record, decode

MAX_LOCAL_WORKERS = 512
_TEND_SECONDS = 0.2


@dataclass(frozen=True)
class Placement:
    """Where chunks run. With nothing set, on threads of this process."""

    workers: int | None = None
    scheduler: str | None = None
    cluster: Path | None = None

    def __post_init__(self) -> None:
        given = [f"--{name}" for name, value in vars(self).items() if value is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} cannot be used together", "Keep one of them.")
        if self.workers is not None and not 1 <= self.workers <= MAX_LOCAL_WORKERS:
            raise InputError(
                f"--workers must be from 1 to {MAX_LOCAL_WORKERS}, not {self.workers}",
                "Leave it out to use every core from one process.",
            )


class Runner:
    """Entering starts or joins the cluster, if any; leaving ends whatever was started."""

    def __init__(self, placement: Placement, journal: Journal | None, progress: bool) -> None:
        self._placement, self._journal, self._progress = placement, journal, progress

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(_exit_cleanly_on_signals())
            self._pool: Pool | None = None
            if self._placement != Placement():
                from ensemble.execution.cluster import open_cluster

                self._pool = open_cluster(stack, **vars(self._placement))
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._cleanup.__exit__(*failure)

    def map(
        self,
        task: Callable[[range], Record],
        kind: type[Record],
        chunks: Sequence[range],
        label: str,
        threads: int | None = None,
    ) -> Iterator[Record]:
        """`task(chunk)`, of this `kind`, for each chunk. `threads` applies without a cluster."""
        results = self._results(task, kind, chunks, label, threads)
        return self._cleanup.enter_context(closing(results))

    def _results(
        self, task: Task, kind: type, chunks: Sequence[range], label: str, threads: int | None
    ) -> Generator[Any, None, None]:
        pool, journal = self._pool or ThreadPool(), self._journal
        saved = {chunk for chunk in chunks if journal is not None and journal.holds(label, chunk)}
        if saved:
            note(f"{label}: resuming, with {len(saved):,} of {len(chunks):,} chunks already saved")
        unstarted = deque(chunk for chunk in chunks if chunk not in saved)
        started: deque[Future[object]] = deque()
        save = None if journal is None else partial(journal.save, label)

        def fill_window() -> None:
            pool.tend()
            while unstarted and len(started) < pool.window():
                started.append(submit(unstarted.popleft()))

        def result_of(chunk: range) -> object:
            if journal is not None and chunk in saved:
                if (encoded := journal.load(label, chunk)) is not None:
                    return encoded
                note(f"{label}: saved chunk {chunk.start}-{chunk.stop} is damaged; redoing it")
                started.appendleft(submit(chunk))
            while not wait([started[0]], _TEND_SECONDS).done:
                fill_window()
            return started.popleft().result()

        with (
            pool.running(task, save, threads) as submit,
            progress_bar(label, sum(map(len, chunks)), self._progress) as advance,
        ):
            try:
                for chunk in chunks:
                    fill_window()
                    result = result_of(chunk)
                    advance(len(chunk))
                    yield decode(result, kind) if isinstance(result, bytes) else result
            finally:
                for future in started:
                    future.cancel()


@contextmanager
def _exit_cleanly_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into SystemExit, so that jobs are ended. Others' handlers stay."""

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a repeat must not cut the clean-up short
        stack.callback(stopped_with, 128 + number)
        raise SystemExit(128 + number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)
                if number and signal.getsignal(number) == signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, stop))
        yield
