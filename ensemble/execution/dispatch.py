"""Submits work items to a pool, and makes sure that their results reach the journal."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from ensemble.execution.errands import Errand, Handler
from ensemble.execution.pools import Pool, Submit

_TEND_SECONDS = 0.5


class Dispatcher:
    """Tracks the work items in flight, and saves their results.

    It starts by assuming that workers share the journal's filesystem. Once a result shows that one
    does not, it attaches the input records to each merge. If a worker turns out to have written to
    a private copy of the folder, it has all files sent back instead.
    """

    def __init__(self, pool: Pool, submit: Submit, handler: Handler) -> None:
        self._pool, self._submit, self._handler = pool, submit, handler
        self.under_way: dict[Future[Any], Errand] = {}
        self._answered: SimpleQueue[Future[Any]] = SimpleQueue()
        self._enclose, self._may_write = False, True

    def start(self, errand: Errand) -> None:
        enclosed = [*map(self._handler.load, errand.parts)] if self._enclose else []
        sent = errand._replace(enclosed=enclosed, may_write=self._may_write)
        future = self._submit(sent, errand.draws.start)
        self.under_way[future] = sent._replace(enclosed=())
        future.add_done_callback(self._answered.put)

    def finished(self) -> Errand | None:
        """Wait briefly, and return a work item whose result is now in the journal, or None."""
        self._pool.tend()
        with suppress(Empty):
            return self._settle(self._answered.get(timeout=_TEND_SECONDS))
        return None

    def _settle(self, future: Future[Any]) -> Errand | None:
        errand, files = self.under_way.pop(future), future.result()
        journal = self._handler.journal
        if files:
            journal.save(files)
        elif files is not None and journal.holds(self._handler.label, errand.draws):
            return errand
        self._enclose = True
        if files:
            return errand
        if files is not None:  # The worker wrote to a copy of the folder, as in a container.
            self._may_write = False
        self.start(errand)
        return None


@contextmanager
def dispatching(pool: Pool, handler: Handler, threads: int | None) -> Iterator[Dispatcher]:
    """Open the journal and start the pool. Unfinished items are cancelled on exit."""
    handler.journal.open()
    with pool.running(handler, threads) as submit:
        dispatcher = Dispatcher(pool, submit, handler)
        try:
            pool.tend()
            yield dispatcher
        finally:
            for future in dispatcher.under_way:
                future.cancel()
