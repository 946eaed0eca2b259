"""Decides which worker runs each chunk, and repeats those of dead, silent and stuck workers.

A chunk may run several times at once, and the first answer counts (backup tasks, as in Dean and
Ghemawat's MapReduce). Everything here runs on one event loop.
"""

import asyncio
import heapq
import itertools
import statistics
import time
from collections import Counter, deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

from ensemble.errors import RunError
from ensemble.execution.roster import Member, Roster

CHUNKS_PER_THREAD = 4  # in flight or waiting: enough to hide the round trips and a slow worker
OVERDUE_SECONDS = 20.0  # beyond three times the usual length of a chunk
_FIRST_CHUNK_SECONDS = 200.0  # the length assumed until one has finished, if its worker computes
_SHORT_CHUNK_SECONDS = 3.0
_MOST_LOSSES = 12


class WorkerLostError(Exception):
    """The worker died, or could not hand over its answer."""


@dataclass(eq=False)
class Call:
    """One chunk's way through the cluster.

    Attributes:
        run: Computes the answer on the worker at an address. Its second argument says whether the
            chunk was handed out before.
        priority: The waiting call with the lowest number runs first.
        lengths: How many seconds the latest calls of the same task took. They share this queue.
    """

    run: Callable[[str, bool], Awaitable[Any]]
    priority: int
    lengths: deque[float]
    answer: asyncio.Future[Any] = field(default_factory=asyncio.Future)
    attempts: list["_Attempt"] = field(default_factory=list)
    losses: int = 0
    is_queued: bool = False

    @property
    def usual_length(self) -> float | None:
        return statistics.median(self.lengths) if self.lengths else None


@dataclass(eq=False)
class _Attempt:
    call: Call
    member: Member
    began: float = field(default_factory=time.monotonic)


class Assigner:
    """Hands calls to the roster's workers. Call `review` after each roll call."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._queue: list[tuple[int, int, Call]] = []
        self._arrivals = itertools.count()
        # An attempt that was overtaken stays here until it ends, since it still takes a thread.
        self._running: dict[asyncio.Future[Any], _Attempt] = {}
        self._load: Counter[Member] = Counter()

    async def compute(self, call: Call) -> Any:
        self._enqueue(call)
        self._hand_out()
        return await call.answer

    def review(self) -> None:
        """Requeue the calls of workers that are gone or silent, and back up those overdue."""
        members, calls = set(self._roster.members), {}
        for task, attempt in self._running.items():
            if attempt.member not in members:
                task.cancel()
            elif not attempt.call.answer.done():
                calls[attempt.call] = [a for a in attempt.call.attempts if a.member.answers]
        for call, answering in calls.items():
            if not answering:
                self._enqueue(call)
        self._hand_out()
        for call, answering in calls.items():
            if answering and _is_overdue(call, answering):
                self._start(call, per_thread=1)

    async def close(self) -> None:
        for call in [*(c for *_, c in self._queue), *(a.call for a in self._running.values())]:
            call.answer.cancel()
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    def _enqueue(self, call: Call) -> None:
        if not call.is_queued:
            call.is_queued = True
            heapq.heappush(self._queue, (call.priority, next(self._arrivals), call))

    def _hand_out(self) -> None:
        while self._queue:
            *_, call = self._queue[0]
            # A short chunk waits on its worker, to hide the round trip. A long one waits here, for
            # whichever worker is free first.
            is_short = (usual := call.usual_length) is not None and usual < _SHORT_CHUNK_SECONDS
            if not (call.answer.done() or self._start(call, CHUNKS_PER_THREAD if is_short else 1)):
                return
            heapq.heappop(self._queue)
            call.is_queued = False

    def _start(self, call: Call, per_thread: int) -> bool:
        """Start the call on the least busy worker, and return whether one had room."""
        holders = [attempt.member for attempt in call.attempts]
        if call.is_queued and any(holder.answers for holder in holders):
            return True  # Its worker has woken.
        free = [
            member
            for member in self._roster.members
            if member.answers
            and self._load[member] < per_thread * member.threads
            and member not in holders
        ]
        if not free:
            return False
        attempt = _Attempt(call, min(free, key=lambda member: self._load[member] / member.threads))
        task = asyncio.ensure_future(call.run(attempt.member.address, bool(holders or call.losses)))
        call.attempts.append(attempt)
        self._running[task] = attempt
        self._load[attempt.member] += 1
        task.add_done_callback(self._finish)
        return True

    def _finish(self, task: asyncio.Future[Any]) -> None:
        attempt = self._running.pop(task)
        call = attempt.call
        call.attempts.remove(attempt)
        self._load[attempt.member] -= 1
        error = WorkerLostError() if task.cancelled() else task.exception()
        if call.answer.done():
            pass
        elif error is None:
            call.lengths.append(time.monotonic() - attempt.began)
            for other in call.attempts:
                other.member.is_overtaken = not other.member.answers
            call.answer.set_result(task.result())
        elif not isinstance(error, WorkerLostError):
            call.answer.set_exception(error)
        elif call.losses < _MOST_LOSSES:
            call.losses += 1
            self._enqueue(call)
        else:
            cause = f"workers keep dying on the chunk that starts at {call.priority}"
            call.answer.set_exception(RunError(f"{cause}\nThey may need more memory or time."))
        self._hand_out()


def _is_overdue(call: Call, attempts: list[_Attempt]) -> bool:
    """Return whether to start one more attempt. Each waits four times as long as the last."""
    latest = attempts[-1]
    if (usual := call.usual_length) is None:
        usual = _FIRST_CHUNK_SECONDS * latest.member.is_computing
    allowed: float = (OVERDUE_SECONDS + 3 * usual) * 4 ** (len(attempts) - 1)
    return time.monotonic() - latest.began > allowed
