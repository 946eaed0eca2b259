"""The tree reduction of the chunks' records. The tree's shape depends only on the list of chunks.

Floating-point sums therefore come out the same wherever and whenever the chunks ran. A merged
record replaces its children in the journal, so the checkpoint holds only a few records a level.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

from ensemble.execution.errands import Errand
from ensemble.execution.journal import Journal
from ensemble.execution.progress import note

_PARTS = 4


class MergeTree:
    """Tracks which chunks and merges are still to run, given what the journal already holds.

    A node of the tree is a range of draws. Work that is ready waits in the queues `chunks` and
    `merges`.

    Args:
        chunks: The leaves, as consecutive ranges.
        journal: Holds the records of the finished nodes.
        label: Names this stage of the run in the journal.
        blocks: Whether every chunk also saves blocks, which must then be intact too.
        as_one: Says whether a subtree's draws may run as a single chunk, if none of it is done.
    """

    def __init__(
        self,
        chunks: Sequence[range],
        journal: Journal,
        label: str,
        blocks: bool,
        as_one: Callable[[range], bool] | None = None,
    ) -> None:
        self._journal, self._label, self._blocks, self._as_one = journal, label, blocks, as_one
        self._parts: dict[range, Sequence[range]] = {}
        level = list(chunks)
        while len(level) > 1:
            groups = [level[first : first + _PARTS] for first in range(0, len(level), _PARTS)]
            level = [range(group[0].start, group[-1].stop) for group in groups]
            self._parts |= {n: g for n, g in zip(level, groups, strict=True) if len(g) > 1}
        (self.root,) = level
        self._whole_of: dict[range, range] = {}
        self._awaited: dict[range, int] = {}
        self.chunks: deque[Errand] = deque()
        self.merges: deque[Errand] = deque()
        self._plan(self.root)

    @property
    def chunks_left(self) -> int:
        ranges = (x for errand in self.chunks for x in (errand.draws, *self._within(errand.draws)))
        return sum(draws not in self._parts for draws in ranges)

    def finish(self, draws: range) -> None:
        """Mark a node as saved: delete its children's records, and queue its parent if ready."""
        for part in self._parts.get(draws, ()):
            self._journal.forget(self._label, part)
        if (whole := self._whole_of.pop(draws, None)) is not None:
            self._awaited[whole] -= 1
            if not self._awaited[whole]:
                self.merges.append(Errand(whole, self._parts[whole]))
        elif draws != self.root:
            self._journal.forget(self._label, draws)  # It was run again for its blocks alone.

    def _plan(self, draws: range) -> None:
        """Queue the work that the subtree at `draws` still needs."""
        journal, label = self._journal, self._label
        held = journal.holds(label, draws)
        if held and journal.load(label, draws) is None:
            note_damage(label, draws)
            held = False
        if held and draws in self._parts:
            for part in self._within(draws):
                journal.forget(label, part)
            self.chunks += map(Errand, self._torn(draws))
            self.finish(draws)
        elif draws in self._parts and not self._runs_as_one(draws):
            self._awaited[draws] = len(self._parts[draws])
            for part in self._parts[draws]:
                self._whole_of[part] = draws
                self._plan(part)
        elif held and not self._torn(draws):
            self.finish(draws)
        else:
            self.chunks.append(Errand(draws))

    def _within(self, draws: range) -> Iterator[range]:
        for part in self._parts.get(draws, ()):
            yield part
            yield from self._within(part)

    def _runs_as_one(self, draws: range) -> bool:
        if not (self._as_one and self._as_one(draws)):
            return False
        return not any(self._journal.holds(self._label, part) for part in self._within(draws))

    def _torn(self, draws: range) -> list[range]:
        """Return the chunks under `draws` whose blocks are missing or fail their checksums.

        A subtree that ran as a single chunk has one receipt for all its blocks.
        """
        if not self._blocks or self._journal.has_sound_blocks(self._label, draws):
            return []
        if draws in self._parts:
            return [chunk for part in self._parts[draws] for chunk in self._torn(part)]
        note_damage(self._label, draws)
        return [draws]


def note_damage(label: str, draws: range) -> None:
    note(f"{label}: saved chunk {draws.start}-{draws.stop} is damaged; redoing it")
