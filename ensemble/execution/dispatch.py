"""Submits work items to a pool, and makes sure that their results reach the journal."""

import uuid
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from ensemble.execution.pools import Pool, Submit
from ensemble.execution.work_items import WorkHandler, WorkItem

_POLL_SECONDS = 0.5


class Dispatcher:
    """Tracks the work items in flight, and saves their results.

    It starts by assuming that workers share the journal's filesystem. Once a result shows that one
    does not, it attaches the input records to each merge. If a worker turns out to have written to
    a private copy of the folder, it has all files sent back instead.

    If the pool runs an item again, no worker may write it any more. Each sends its files, and the
    first to arrive are saved, so the result is all from one attempt.
    """

    def __init__(
        self, pool: Pool, submit: Submit, handler: WorkHandler, repeated: set[str]
    ) -> None:
        self._pool, self._submit, self._handler, self._repeated = pool, submit, handler, repeated
        self.in_flight: dict[Future[Any], WorkItem] = {}
        self._completed: SimpleQueue[Future[Any]] = SimpleQueue()
        self._attach, self._may_write = False, True

    def start(self, item: WorkItem) -> None:
        attached = [*map(self._handler.load, item.parts)] if self._attach else []
        sent = item._replace(attached=attached, writer=uuid.uuid4().hex if self._may_write else "")
        future = self._submit(sent, item.draws.start)
        self.in_flight[future] = sent._replace(attached=())
        future.add_done_callback(self._completed.put)

    def finished(self) -> WorkItem | None:
        """Wait briefly, and return a work item whose result is now in the journal, or None."""
        self._pool.poll()
        with suppress(Empty):
            return self._collect(self._completed.get(timeout=_POLL_SECONDS))
        return None

    def _collect(self, future: Future[Any]) -> WorkItem | None:
        item, files = self.in_flight.pop(future), future.result()
        journal = self._handler.journal
        if files:
            journal.save(files)
        elif files is not None and journal.has_record(self._handler.label, item.draws):
            return item
        self._attach |= not files or item.writer not in self._repeated
        if files:
            return item
        if files is not None:  # The worker wrote to a copy of the folder, as in a container.
            self._may_write = False
        self.start(item)
        return None


@contextmanager
def dispatching(pool: Pool, handler: WorkHandler, threads: int | None) -> Iterator[Dispatcher]:
    """Open the journal and start the pool. Unfinished items are cancelled on exit."""
    handler.journal.open()
    repeated: set[str] = set()

    def before_repeat(item: WorkItem) -> None:
        if item.writer:
            repeated.add(item.writer)
            handler.journal.revoke(item.writer)

    with pool.running(handler, threads, before_repeat) as submit:
        dispatcher = Dispatcher(pool, submit, handler, repeated)
        try:
            pool.poll()
            yield dispatcher
        finally:
            for future in dispatcher.in_flight:
                future.cancel()
