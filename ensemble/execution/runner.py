"""Maps a task over chunks of draws, or reduces their records to one, locally or on a cluster."""

import signal
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ensemble.errors import InputError
from ensemble.execution.dispatch import dispatching
from ensemble.execution.journal import Journal
from ensemble.execution.merging import MergeTree, note_damage
from ensemble.execution.pools import Pool, ThreadPool
from ensemble.execution.progress import note, progress_bar
from ensemble.execution.records import Record, decode
from ensemble.execution.shutdown import record_exit_status
from ensemble.execution.work_items import WithBlocks, WorkHandler, WorkItem
from ensemble.results.processors import recording_processors

MAX_LOCAL_WORKERS = 512


@dataclass(frozen=True)
class Placement:
    """Says where chunks run. With no field set, they run on threads of this process.

    Attributes:
        workers: The number of worker processes to start on this machine.
        scheduler: The address of a running Dask scheduler.
        cluster: A cluster file that describes Slurm jobs.
    """

    workers: int | None = None
    scheduler: str | None = None
    cluster: Path | None = None

    def __post_init__(self) -> None:
        flags = [f"--{name}" for name, value in vars(self).items() if value is not None]
        if len(flags) > 1:
            raise InputError(f"{' and '.join(flags)} cannot be used together", "Keep one of them.")
        if self.workers is not None and not 1 <= self.workers <= MAX_LOCAL_WORKERS:
            raise InputError(
                f"--workers must be from 1 to {MAX_LOCAL_WORKERS}, not {self.workers}",
                "Leave it out to use every core from one process.",
            )


class Runner:
    """A context manager that runs chunks, and checkpoints each result in the journal.

    Entering starts or joins the cluster, if there is one, and leaving ends whatever was started.
    Without a `journal`, a temporary one is used.
    """

    def __init__(self, placement: Placement, journal: Journal | None, progress: bool) -> None:
        self._placement, self._journal, self._progress = placement, journal, progress

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(_exit_cleanly_on_signals())
            stack.enter_context(recording_processors())
            if (journal := self._journal) is None:
                scratch = tempfile.TemporaryDirectory(
                    prefix="ensemble-", ignore_cleanup_errors=True
                )
                journal = Journal(Path(stack.enter_context(scratch)), "")
            self.journal = stack.enter_context(closing(journal))
            self._pool: Pool | None = None
            if self._placement != Placement():
                from ensemble.execution.cluster import open_cluster

                self._pool = open_cluster(stack, journal.folder, **vars(self._placement))
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._cleanup.__exit__(*failure)

    @property
    def is_local(self) -> bool:
        return self._pool is None

    def progress_bar(self, label: str, total: int) -> AbstractContextManager[Callable[[int], None]]:
        """Return a context that shows this stage's progress, if progress is wanted."""
        return progress_bar(label, total, self._progress)

    def map(
        self,
        task: Callable[[range], Record],
        kind: type[Record],
        chunks: Sequence[range],
        label: str,
        threads: int | None = None,
    ) -> Iterator[Record]:
        """Yield `task(chunk)` for each chunk in order, reusing the records already saved.

        Args:
            task: Computes one chunk's record. On a cluster it must be picklable.
            kind: The record's dataclass.
            chunks: The ranges of draws.
            label: Names this stage of the run, in the journal and on the progress bar.
            threads: How many threads to use without a cluster. The default is one a core.
        """
        handler = WorkHandler(task, kind, None, self.journal, label)
        return self._cleanup.enter_context(closing(self._records(handler, chunks, threads)))

    def reduce(
        self,
        task: Callable[[range], Record | WithBlocks],
        kind: type[Record],
        merge: Callable[[Record, Record], Record],
        chunks: Sequence[range],
        label: str,
        blocks: bool = False,
        as_one: Callable[[range], bool] | None = None,
        threads: int | None = None,
    ) -> Record:
        """Run `task` on consecutive chunks, and merge their records into one in a fixed tree.

        The arguments that are not listed here are those of `map`.

        Args:
            merge: Called on the workers as `merge(earlier, later)`. It may modify either.
            blocks: Whether `task` returns `WithBlocks` for every chunk.
            as_one: Says whether a range of neighbouring chunks may run as a single chunk.
        """
        pool, handler = (
            self._pool or ThreadPool(),
            WorkHandler(task, kind, merge, self.journal, label),
        )
        tree = MergeTree(chunks, self.journal, label, blocks, as_one)
        _note_resuming(label, len(chunks) - tree.chunks_left, len(chunks))
        with (
            dispatching(pool, handler, threads) as dispatcher,
            self.progress_bar(label, len(tree.root)) as advance,
        ):

            def fill_window() -> None:
                while tree.merges:
                    dispatcher.start(tree.merges.popleft())
                while tree.chunks and len(dispatcher.in_flight) < pool.max_in_flight():
                    dispatcher.start(tree.chunks.popleft())

            advance(len(tree.root) - sum(len(item.draws) for item in tree.chunks))
            fill_window()
            while dispatcher.in_flight:
                if item := dispatcher.finished():
                    tree.finish(item.draws)
                    advance(0 if item.parts else len(item.draws))
                fill_window()
        return decode(handler.load(tree.root), kind)

    def _records(
        self, handler: WorkHandler, chunks: Sequence[range], threads: int | None
    ) -> Generator[Any, None, None]:
        pool, journal, label = self._pool or ThreadPool(), handler.journal, handler.label
        saved = {chunk for chunk in chunks if journal.has_record(label, chunk)}
        _note_resuming(label, len(saved), len(chunks))
        unstarted = deque(chunk for chunk in chunks if chunk not in saved)
        ahead: set[range] = set()

        def fill_window() -> None:
            while unstarted and len(ahead) < pool.max_in_flight():
                ahead.add(unstarted[0])
                dispatcher.start(WorkItem(unstarted.popleft()))

        with (
            dispatching(pool, handler, threads) as dispatcher,
            self.progress_bar(label, sum(map(len, chunks))) as advance,
        ):
            for chunk in chunks:
                fill_window()
                encoded = journal.load(label, chunk) if chunk in saved else None
                if encoded is None and chunk in saved and chunk not in ahead:
                    note_damage(label, chunk)
                    saved.remove(chunk)
                    dispatcher.start(WorkItem(chunk))
                while chunk not in saved:
                    if item := dispatcher.finished():
                        saved.add(item.draws)
                    fill_window()
                ahead.discard(chunk)
                advance(len(chunk))
                yield decode(encoded or handler.load(chunk), handler.kind)


def _note_resuming(label: str, saved: int, chunks: int) -> None:
    if saved:
        note(f"{label}: resuming, with {saved:,} of {chunks:,} chunks already saved")


@contextmanager
def _exit_cleanly_on_signals() -> Iterator[None]:
    """Turn SIGTERM and SIGHUP into SystemExit, so that clean-up ends the cluster's jobs.

    A signal that already has a handler is left alone.
    """

    def stop(number: int, frame: object) -> None:
        signal.signal(number, signal.SIG_IGN)  # a repeat must not cut the clean-up short
        stack.callback(record_exit_status, 128 + number)
        raise SystemExit(128 + number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGHUP"):
                number = getattr(signal, name, None)
                if number and signal.getsignal(number) == signal.SIG_DFL:
                    stack.callback(signal.signal, number, signal.signal(number, stop))
        yield
