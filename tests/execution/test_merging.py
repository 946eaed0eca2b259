"""Records merge in one order, whatever runs when and wherever the run was stopped."""

import random
import threading
import time
from contextlib import suppress

import numpy as np
import pytest

from ensemble.execution import pools
from ensemble.execution.journal import Journal
from ensemble.execution.runner import Placement, Runner
from ensemble.execution.work_items import WithBlocks, WorkHandler


def chunks(count):
    return [range(i, i + 1) for i in range(count)]


def bracketed(earlier, later):
    """Neither commutative nor associative, so it shows the whole order."""
    return {"text": f"({earlier['text']} {later['text']})"}


class Task:
    def __init__(self, failing=None):
        self.ran, self.failing = [], failing

    def __call__(self, chunk):
        time.sleep(random.Random(chunk.start).random() / 1000)
        if chunk.start == self.failing:
            raise KeyError
        self.ran.append(chunk.start)
        return WithBlocks({"text": str(chunk.start)}, {f"a/{chunk.start}": b"%d" % chunk.start})


def reduce(folder, task, count):
    with Runner(Placement(), Journal(folder, "w"), False) as runner:
        text = runner.reduce(task, dict, bracketed, chunks(count), "toy", blocks=True)["text"]
        blocks = [int((runner.journal.blocks / f"a/{i}").read_bytes()) for i in range(count)]
    assert blocks == [*range(count)]
    return text


@pytest.mark.parametrize(
    ("count", "expected"),
    [(1, "0"), (5, "((((0 1) 2) 3) 4)"), (10, "(((((0 1) 2) 3) (((4 5) 6) 7)) (8 9))")],
)
def test_the_order_of_merging(tmp_path, count, expected):
    assert reduce(tmp_path, Task(), count) == expected


@pytest.mark.parametrize("seed", range(8))
def test_stops_threads_and_damage_change_nothing(tmp_path, monkeypatch, seed):
    chance = random.Random(seed)
    count = chance.randint(2, 70)
    expected = reduce(tmp_path / "whole", Task(), count)
    monkeypatch.setattr(pools, "usable_cores", lambda: chance.randint(1, 6))
    stopped, rest = Task(failing=chance.randrange(count)), Task()
    with pytest.raises(KeyError):
        reduce(tmp_path / "j", stopped, count)
    assert reduce(tmp_path / "j", rest, count) == expected
    assert sorted(stopped.ran + rest.ran) == [*range(count)]

    torn, again = chance.randrange(count), Task()
    next(tmp_path.glob(f"j/*/blocks/a/{torn}")).write_bytes(b"")
    assert reduce(tmp_path / "j", again, count) == expected and again.ran == [torn]
    (root,) = tmp_path.glob("j/*/*.chunk")
    root.write_bytes(root.read_bytes()[:-1])
    assert reduce(tmp_path / "j", Task(), count) == expected


@pytest.mark.parametrize("seed", range(8))
def test_a_run_carries_on_whether_or_not_chunks_run_as_one(tmp_path, capsys, seed):
    chance = random.Random(seed)
    count, ran = chance.randint(40, 70), []

    def attempt(longest, failing=None):
        def task(draws):
            if failing in draws:
                raise KeyError
            ran.append(draws)
            return WithBlocks({"n": np.array(sum(draws))}, {f"a/{i}": b"%d" % i for i in draws})

        def add(earlier, later):
            return {"n": earlier["n"] + later["n"]}

        with Runner(Placement(), Journal(tmp_path, "w"), False) as runner:
            total = runner.reduce(
                task, dict, add, chunks(count), "toy", True, lambda x: len(x) <= longest, 1
            )
            blocks = [int((runner.journal.blocks / f"a/{i}").read_bytes()) for i in range(count)]
        assert total["n"] == sum(blocks) == count * (count - 1) // 2

    with pytest.raises(KeyError):
        attempt(16, failing=chance.randrange(16, count))
    assert ran[0] == range(16) and "resuming" not in capsys.readouterr().err
    with suppress(KeyError):
        attempt(1, failing=chance.randrange(count))
    attempt(chance.choice([1, 4, 16]))
    attempt(16)
    assert sorted(i for draws in ran for i in draws) == [*range(count)]
    ran.clear()
    next(tmp_path.glob("*/blocks/a/5")).write_bytes(b"")
    attempt(16)
    assert ran == chunks(16)


def test_the_checkpoint_does_not_grow_and_the_caller_merges_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(pools, "usable_cores", lambda: 1)
    journal, held, threads = Journal(tmp_path, "w"), [], set()

    def add(earlier, later):
        held.append(len(journal))
        threads.add(threading.current_thread())
        return {"n": earlier["n"] + later["n"]}

    with Runner(Placement(), journal, False) as runner:
        total = runner.reduce(lambda c: {"n": np.array(c.start)}, dict, add, chunks(500), "toy")
    assert total["n"] == 500 * 499 // 2 and max(held) < 30
    assert threading.current_thread() not in threads


@pytest.mark.parametrize("sight", ["none", "some", "copy"])
def test_workers_that_do_not_share_the_folder(tmp_path, monkeypatch, sight):
    expected, chance = reduce(tmp_path / "whole", Task(), 21), random.Random(0)

    def elsewhere(handler, item, real=WorkHandler.__call__):
        if sight == "some" and chance.random() < 0.5:
            return real(handler, item)
        journal = Journal(tmp_path / "node", "w")
        if sight == "copy":
            journal.open()
        return real(WorkHandler(handler.task, dict, bracketed, journal, "toy"), item)

    monkeypatch.setattr(pools, "usable_cores", lambda: 1)
    monkeypatch.setattr(WorkHandler, "__call__", elsewhere)
    assert reduce(tmp_path / "j", Task(), 21) == expected
    assert (tmp_path / "node").exists() == (sight == "copy")
