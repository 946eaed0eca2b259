"""A pool of Dask workers.

No call here waits for all workers, since one of them may be frozen. Calls to the scheduler have a
time limit, and a chunk that does not come back is run again elsewhere.
"""

import asyncio
import pickle
import pkgutil
import time
import uuid
from collections import deque
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import cloudpickle
from distributed import KilledWorker, get_worker
from distributed.client import FutureCancelledError

from ensemble import version
from ensemble.errors import RunError
from ensemble.execution.assignment import CHUNKS_PER_THREAD, Assigner, Call, WorkerLostError
from ensemble.execution.dask_tasks import forget_task, run_task
from ensemble.execution.pools import Submit, Task
from ensemble.execution.progress import note
from ensemble.execution.roster import Member, Roster

_WAITING_SECONDS = 15
_NOTICE_SECONDS = 2
_ANSWER_SECONDS = 120
_COURTESY_SECONDS = 3  # for a call that the run can do without
_LOST = "the connection to the Dask scheduler was lost\nThe same command carries on."


class WorkerJobs(Protocol):
    """The processes or batch jobs that this run started, each of which holds one worker."""

    count: int
    advice: str

    def start_missing(self, address: str) -> None:
        """Start workers for the scheduler at `address` until there are `count` of them."""

    def reap(self) -> list[str]:
        """Forget the workers that have ended, and return a message about each."""

    def started(self) -> dict[str, str]:
        """Describe each worker that is past the queue, by its name in Dask."""

    def is_suspended(self, name: str) -> bool:
        """Return whether the system says that a worker has been stopped."""

    def end(self, name: str) -> None:
        """End one worker and forget it."""


class DaskPool:
    """A `Pool` on a Dask cluster. `jobs` is None if the run did not start the cluster."""

    def __init__(self, client: Any, jobs: WorkerJobs | None) -> None:
        self._client, self._jobs = client, jobs
        self._address = client.scheduler.address
        self._roster = Roster()
        self._assigner = Assigner(self._roster)
        self._started: dict[str, str] = {}
        self._named: set[Member] = set()
        self._farewells: set[asyncio.Future[Any]] = set()
        self._deaths_since_a_result = 0
        self._next_poll = 0.0
        self._note_waiting_at = time.monotonic() + _WAITING_SECONDS
        if jobs:
            jobs.start_missing(self._address)
        else:
            self._wait_for(self._refuse_other_versions())
        self._roll_calls = self._spawn(self._call_the_roll())

    @contextmanager
    def running(
        self, task: Task, threads: int | None, before_repeat: Callable[[Any], None]
    ) -> Iterator[Submit]:
        # Each worker fetches the task from the scheduler, when it gets its first chunk.
        name, lengths = f"ensemble-{uuid.uuid4().hex}", deque[float](maxlen=15)
        self._wait_for(self._offer(name, cloudpickle.dumps(task)))

        async def compute(argument: Any, priority: int) -> Any:
            async def run(worker: str, is_repeat: bool) -> Any:
                if is_repeat:
                    await asyncio.to_thread(before_repeat, argument)
                return await self._run_on(worker, name, argument, priority)

            answer = await self._assigner.compute(Call(run, priority, lengths))
            self._deaths_since_a_result = 0
            return answer

        try:
            yield lambda argument, priority: self._spawn(compute(argument, priority))
            self._name_silent()
        finally:
            with suppress(RunError):
                self._wait_for(self._withdraw(name), _COURTESY_SECONDS)

    def max_in_flight(self) -> int:
        return CHUNKS_PER_THREAD * max(1, sum(member.threads for member in self._roster.members))

    def poll(self) -> None:
        if self._client.status != "running":
            raise RunError(_LOST)
        if self._roll_calls.done():
            raise RunError(_LOST) from self._roll_calls.exception()
        if (now := time.monotonic()) < self._next_poll:
            return
        self._next_poll = now + 0.4
        self._name_silent()
        members = self._roster.members
        if any(member.address for member in members):
            self._note_waiting_at = now + _WAITING_SECONDS
        elif now > self._note_waiting_at:
            self._note_waiting_at = float("inf")
            note(f"Waiting for workers to join {self._address}.")
        if self._jobs and sum(member.answers for member in members) < self._jobs.count:
            self._replace_ended(self._jobs)

    def close(self) -> None:
        self._roll_calls.cancel()
        with suppress(RunError):
            self._wait_for(self._close(), 2 * _COURTESY_SECONDS)

    def _name_silent(self) -> None:
        """Name each silent worker once. Short silence may be a library being loaded from disk."""
        for member in self._roster.members:
            if member.answers or member in self._named or member.silence < _NOTICE_SECONDS:
                continue
            is_suspended = self._jobs and self._jobs.is_suspended(member.name)
            # A job that started since the queue was last asked is named after the next answer.
            is_placed = not self._jobs or member.name in self._started
            if is_suspended or (member.is_overtaken and is_placed) or self._roster.is_lost(member):
                self._named.add(member)
                place = self._started.get(member.name, member.address)
                state = "answered" if member.address else "joined"
                note(
                    f'The worker "{member.name}" ({place}) has not {state} for '
                    f"{member.silence:.0f} seconds. Its chunks go to other workers."
                )

    def _replace_ended(self, jobs: WorkerJobs) -> None:
        endings, started = jobs.reap(), jobs.started()
        named = [member for member in self._roster.members if member in self._named]
        if lost := [m for m in named if m.name in started and self._roster.is_lost(m)]:
            self._roster.dismiss(lost)
        for member in lost:
            jobs.end(member.name)
            endings.append(f"{started[member.name]} was silent, and has been ended")
        for ending in endings:
            self._deaths_since_a_result += 1
            # All workers may fairly reach a time limit together, but not over and over.
            if self._deaths_since_a_result > 2 * jobs.count:
                raise RunError(
                    f"workers keep dying before a chunk is done: {ending}\n{jobs.advice}"
                )
            note(f"Replacing a worker: {ending}.")
        jobs.start_missing(self._address)
        self._started = jobs.started()

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> Future[Any]:
        return asyncio.run_coroutine_threadsafe(work, self._client.loop.asyncio_loop)

    def _wait_for(self, work: Coroutine[Any, Any, Any], seconds: float = _ANSWER_SECONDS) -> Any:
        if self._client.status != "running":
            work.close()
            raise RunError(_LOST)
        future = self._spawn(work)
        try:
            return future.result(seconds)
        except OSError as error:
            raise RunError(_LOST) from error
        finally:
            future.cancel()

    async def _call_the_roll(self) -> None:
        watched = 0.0
        while True:
            began = time.monotonic()
            cluster = await asyncio.wait_for(self._client.scheduler.identity(), _ANSWER_SECONDS)
            joined = cluster["workers"]
            has_all_workers = len(joined) >= (self._jobs.count if self._jobs else 1)
            pause = (1 if has_all_workers else 0.1) + len(joined) / 200
            self._roster.update(joined, [*self._started], watched)
            self._assigner.review()
            await asyncio.sleep(pause)
            # Time that this process spent suspended, or waiting for the scheduler, does not count.
            watched = min(time.monotonic() - began, pause + 1)

    async def _close(self) -> None:
        await self._assigner.close()
        if self._jobs:  # Their workers are about to end.
            for telling in self._farewells:
                telling.cancel()
        await asyncio.gather(*self._farewells, return_exceptions=True)

    async def _offer(self, name: str, pickled: bytes | None) -> None:
        await self._client.scheduler.set_metadata(keys=[name], value=pickled)

    async def _withdraw(self, name: str) -> None:
        await self._offer(name, None)
        workers = [member.address for member in self._roster.members if member.answers]
        telling = asyncio.ensure_future(self._ask_each(workers, forget_task, name))
        self._farewells.add(telling)
        telling.add_done_callback(self._farewells.discard)

    async def _ask_each(self, workers: list[str], *question: Any) -> dict[str, Any]:
        """Return the answer or the exception of each worker that responds promptly."""
        answers: dict[str, Any] = {}

        async def ask(worker: str) -> None:
            with suppress(OSError):
                asking = self._client.run(*question, workers=[worker], on_error="return")
                answers.update(await asyncio.wait_for(asking, _COURTESY_SECONDS))

        await asyncio.gather(*map(ask, workers))
        return {worker: said for worker, said in answers.items() if not isinstance(said, OSError)}

    async def _run_on(self, worker: str, name: str, argument: Any, priority: int) -> Any:
        future = self._client.submit(
            run_chunk,
            version.__version__,
            name,
            pickle.dumps(argument),  # opened only after the check of the version
            key=f"chunk-{uuid.uuid4().hex}",
            priority=-priority,
            workers=[worker],
        )
        try:
            if await future.exception() or future.cancelled():
                await future
            # The client would fetch answers in batches, and one frozen worker would hold up all.
            fetched: dict[str, Any] = {"status": "lost"}
            with suppress(OSError):
                fetched = await self._client.scheduler.gather(keys=[future.key])
        except KilledWorker as error:
            raise WorkerLostError from error
        except FutureCancelledError as error:
            raise RunError(_LOST) from error
        finally:
            future.release()
        if fetched["status"] != "OK":
            raise WorkerLostError
        return fetched["data"][future.key]

    async def _refuse_other_versions(self) -> None:
        # Asked through the standard library, so that a worker without the package can answer.
        question = (pkgutil.resolve_name, "ensemble.version:__version__")
        try:
            await self._client.run_on_scheduler(*question)
        except ImportError as error:
            raise RunError(
                f"the scheduler at {self._address} cannot import ensemble\n"
                "Start it from an environment that has the package, like its workers."
            ) from error
        workers = (await self._client.scheduler.identity())["workers"]
        for address, theirs in (await self._ask_each([*workers], *question)).items():
            if theirs != version.__version__:
                raise _version_error(workers[address]["name"], address, theirs, version.__version__)


def run_chunk(wanted_version: str, name: str, argument: bytes) -> Any:
    """Run the task called `name` on a worker, unless the package's versions differ.

    Every release must keep this name and signature, so that a mismatched worker can report itself.
    """
    worker = get_worker()
    if wanted_version != version.__version__:
        raise _version_error(worker.name, worker.address, version.__version__, wanted_version)
    return run_task(name, argument)


def _version_error(name: object, address: str, theirs: object, ours: str) -> RunError:
    has = f"has ensemble {theirs}" if isinstance(theirs, str) else "cannot import ensemble"
    return RunError(
        f'the worker "{name}" at {address} {has}, but this run uses {ours}\n'
        "Install the same version on every machine, and restart the workers."
    )
