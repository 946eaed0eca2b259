"""Silent, stuck and slow workers, simulated. Real ones are in test_cluster.py."""

import asyncio
import json
import threading
from collections import deque
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

import ensemble
from ensemble.errors import RunError
from ensemble.execution import assignment, runner, work_items
from ensemble.execution.assignment import Assigner, Call, WorkerLostError
from ensemble.execution.journal import Journal
from ensemble.execution.pools import ThreadPool
from ensemble.execution.roster import Roster
from ensemble.execution.runner import Placement, Runner
from ensemble.execution.work_items import WithBlocks
from ensemble.results.processors import mixture_warnings, recorded_processors, this_processor


class Cluster:
    """Two workers of one thread, whose attempts end only when a test says so."""

    def __init__(self, cpu=100):
        self.roster, self.beats, self.cpu = Roster(), {"a": 0, "b": 0}, cpu
        self.assigner, self.attempts, self.lengths = Assigner(self.roster), [], deque()

    async def pass_seconds(self, seconds, silent="", started=()):
        for _ in range(seconds):
            self.beats = {name: beat + (name not in silent) for name, beat in self.beats.items()}
            report = {"nthreads": 1, "metrics": {"cpu": self.cpu}}
            joined = {n: {"name": n, "last_seen": beat, **report} for n, beat in self.beats.items()}
            self.roster.update(joined, [*started], 1)
            self.assigner.review()
            await asyncio.sleep(0)

    def submit(self, chunk):
        def run(worker, is_repeat):
            self.attempts.append((chunk, worker, is_repeat, answer := asyncio.Future()))
            return answer

        return asyncio.ensure_future(self.assigner.compute(Call(run, chunk, self.lengths)))

    def places(self):
        return [attempt[:3] for attempt in self.attempts]

    def suspects(self):
        return [m.name for m in self.roster.members if m.is_overtaken or self.roster.is_lost(m)]


def simulated(test):
    return lambda: asyncio.run(test())


@simulated
async def test_a_silent_workers_chunk_runs_elsewhere_and_its_late_answer_is_ignored():
    cluster = Cluster()
    first = cluster.submit(0)
    await cluster.pass_seconds(20, silent="a")
    assert cluster.places() == [(0, "a", False), (0, "b", True)] and not cluster.suspects()
    cluster.attempts[1][3].set_result("copy")
    assert await first == "copy" and cluster.suspects() == ["a"]
    cluster.attempts[0][3].set_exception(OSError())
    for chunk in (1, 2):
        cluster.submit(chunk)
    await cluster.pass_seconds(2, silent="a")
    assert {worker for _, worker, _ in cluster.places()[2:]} == {"b"}


@simulated
async def test_a_compile_that_silences_every_worker_for_half_a_minute_is_no_alarm():
    cluster = Cluster()
    first, _ = cluster.submit(0), cluster.submit(1)
    await cluster.pass_seconds(30, silent="ab")
    assert not cluster.suspects()
    await cluster.pass_seconds(1000)
    cluster.attempts[0][3].set_result(0)
    await first
    await cluster.pass_seconds(1)
    assert len(cluster.attempts) == 2 and not cluster.suspects()


@pytest.mark.parametrize(("cpu", "attempts"), [(0, 2), (100, 1)])
def test_an_overdue_first_chunk_is_backed_up_unless_it_computes(monkeypatch, cpu, attempts):
    async def test():
        cluster = Cluster(cpu)
        cluster.submit(0)
        await cluster.pass_seconds(5)
        assert len(cluster.attempts) == attempts and not cluster.suspects()

    monkeypatch.setattr(assignment, "OVERDUE_SECONDS", 0)
    asyncio.run(test())


@simulated
async def test_a_worker_that_never_joins_is_lost_and_its_replacement_gets_longer():
    cluster = Cluster()
    cluster.beats = {}
    await cluster.pass_seconds(5, started="ab")
    cluster.beats = {"a": 0}
    await cluster.pass_seconds(45, started="ab")
    assert not cluster.suspects()
    await cluster.pass_seconds(10, started="ab")
    assert cluster.suspects() == ["b"]
    cluster.roster.dismiss(cluster.roster.members[1:])
    await cluster.pass_seconds(60, started="abc")
    assert [member.name for member in cluster.roster.members] == ["a", "c"]
    assert not cluster.suspects()


@simulated
async def test_a_chunk_that_kills_every_worker_is_an_error():
    async def die(worker, is_repeat):
        raise WorkerLostError

    cluster = Cluster()
    await cluster.pass_seconds(1)
    with pytest.raises(RunError, match="keep dying on the chunk that starts at 7"):
        await cluster.assigner.compute(Call(die, 7, deque()))


@pytest.mark.parametrize("step", ["mkdir", "write_bytes", "replace"])
@pytest.mark.parametrize("calls", [1, 2, 3])
def test_a_worker_that_wakes_in_the_middle_of_saving_changes_nothing(
    tmp_path, monkeypatch, step, calls
):
    """Its bits differ, as on another processor, and it is frozen before each step in turn."""
    frozen, woken, real, seen = threading.Event(), threading.Event(), getattr(Path, step), []
    sleepers = []

    def freeze(path, *arguments, **options):
        if threading.current_thread() in sleepers:
            seen.append(path)
            if len(seen) == calls:
                frozen.set()
                woken.wait()
        return real(path, *arguments, **options)

    def task(chunk):
        bits = "late" if threading.current_thread() in sleepers else "kept"
        return WithBlocks({"bits": bits}, {"a/0": bits.encode(), "b/0": bits.encode()})

    class Repeating(ThreadPool):
        @contextmanager
        def running(self, handler, threads, before_repeat):
            def twice(item):
                sleepers.append(threading.Thread(target=lambda: (handler(item), frozen.set())))
                sleepers[0].start()
                frozen.wait()
                before_repeat(item)
                return handler(item)

            with super().running(twice, threads, before_repeat) as submit:
                yield submit

    monkeypatch.setattr(Path, step, freeze)
    monkeypatch.setattr(runner, "ThreadPool", Repeating)
    with Runner(Placement(), journal := Journal(tmp_path, "w"), False) as running:
        assert list(running.map(task, dict, [range(1)], "toy")) == [{"bits": "kept"}]
        woken.set()
        sleepers[0].join()
        assert list(running.map(None, dict, [range(1)], "toy")) == [{"bits": "kept"}]
    assert [file.read_bytes() for file in journal.blocks.glob("*/0")] == [b"kept"] * 2
    assert journal.has_intact_blocks("toy", range(1))


def test_a_closed_journal_takes_no_late_writes(tmp_path):
    (journal := Journal(tmp_path / "j", "w")).open()
    for end in (journal.close, journal.delete):
        end()
        with pytest.raises(FileNotFoundError):
            journal.save_as("late", {"blocks/a/0": b""})
    assert not list(tmp_path.iterdir())


def test_processors_are_remembered_through_merges_and_a_resumed_run(tmp_path, monkeypatch):
    def task(chunk):
        if chunk.start == failing:
            raise KeyError
        return {}

    chunks = [range(i, i + 1) for i in range(9)]
    for kind, failing in (("old", 6), ("new", None)):  # noqa: B007
        monkeypatch.setattr(work_items, "this_processor", lambda kind=kind: kind)
        with suppress(KeyError), Runner(Placement(), Journal(tmp_path, "w"), False) as running:
            running.reduce(task, dict, lambda earlier, _: earlier, chunks, "toy", threads=1)
            found = recorded_processors()
    assert found == ["new", "old"] and recorded_processors() == [this_processor()]


@pytest.mark.medium
def test_a_result_lists_its_processors_and_warns_of_a_mixture(monkeypatch):
    study = {"model": "sir", "days": 365, "parameters": {"R0": {"uniform": [2, 3]}}}
    assert json.loads(ensemble.run(study, draws=8).attrs["processors"]) == [this_processor()]
    kinds = iter(["one", *["other"] * 1000])
    monkeypatch.setattr(work_items, "this_processor", lambda: next(kinds))
    with pytest.warns(ensemble.EnsembleWarning, match="kinds of processor: one; other"):
        result = ensemble.run(study, draws=2**17)
    assert json.loads(result.attrs["processors"]) == ["one", "other"]


def test_a_gpu_and_its_host_are_no_mixture():
    assert not mixture_warnings(["GPU T4", "x86_64 skylake"], "gpu")
    assert mixture_warnings(["GPU T4", "x86_64 skylake"], "cpu, gpu")
    assert mixture_warnings(["GPU L4", "GPU T4", "x86_64 skylake"], "gpu")
