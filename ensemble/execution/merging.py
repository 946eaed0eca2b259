"""The tree reduction of the chunks' records. The tree's shape depends only on the list of chunks.

Floating-point sums therefore come out the same wherever and whenever the chunks ran. A merged
record replaces its children in the journal, so the checkpoint holds only a few records a level.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence

from ensemble.execution.journal import Journal
from ensemble.execution.progress import note
from ensemble.execution.work_items import WorkItem

_FAN_IN = 4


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
        self._children: dict[range, Sequence[range]] = {}
        level = list(chunks)
        while len(level) > 1:
            groups = [level[first : first + _FAN_IN] for first in range(0, len(level), _FAN_IN)]
            level = [range(group[0].start, group[-1].stop) for group in groups]
            self._children |= {n: g for n, g in zip(level, groups, strict=True) if len(g) > 1}
        (self.root,) = level
        self._parent: dict[range, range] = {}
        self._unfinished_children: dict[range, int] = {}
        self.chunks: deque[WorkItem] = deque()
        self.merges: deque[WorkItem] = deque()
        self._plan(self.root)

    @property
    def chunks_left(self) -> int:
        ranges = (x for item in self.chunks for x in (item.draws, *self._descendants(item.draws)))
        return sum(draws not in self._children for draws in ranges)

    def finish(self, draws: range) -> None:
        """Mark a node as saved: delete its children's records, and queue its parent if ready."""
        for part in self._children.get(draws, ()):
            self._journal.forget(self._label, part)
        if (parent := self._parent.pop(draws, None)) is not None:
            self._unfinished_children[parent] -= 1
            if not self._unfinished_children[parent]:
                self.merges.append(WorkItem(parent, self._children[parent]))
        elif draws != self.root:
            self._journal.forget(self._label, draws)  # It was run again for its blocks alone.

    def _plan(self, draws: range) -> None:
        """Queue the work that the subtree at `draws` still needs."""
        journal, label = self._journal, self._label
        is_saved = journal.has_record(label, draws)
        if is_saved and journal.load(label, draws) is None:
            note_damage(label, draws)
            is_saved = False
        if is_saved and draws in self._children:
            for part in self._descendants(draws):
                journal.forget(label, part)
            self.chunks += map(WorkItem, self._damaged_chunks(draws))
            self.finish(draws)
        elif draws in self._children and not self._runs_as_one(draws):
            self._unfinished_children[draws] = len(self._children[draws])
            for part in self._children[draws]:
                self._parent[part] = draws
                self._plan(part)
        elif is_saved and not self._damaged_chunks(draws):
            self.finish(draws)
        else:
            self.chunks.append(WorkItem(draws))

    def _descendants(self, draws: range) -> Iterator[range]:
        for part in self._children.get(draws, ()):
            yield part
            yield from self._descendants(part)

    def _runs_as_one(self, draws: range) -> bool:
        if not (self._as_one and self._as_one(draws)):
            return False
        return not any(
            self._journal.has_record(self._label, part) for part in self._descendants(draws)
        )

    def _damaged_chunks(self, draws: range) -> list[range]:
        """Return the chunks under `draws` whose blocks are missing or fail their checksums.

        A subtree that ran as a single chunk has one receipt for all its blocks.
        """
        if not self._blocks or self._journal.has_intact_blocks(self._label, draws):
            return []
        if draws in self._children:
            return [chunk for part in self._children[draws] for chunk in self._damaged_chunks(part)]
        note_damage(self._label, draws)
        return [draws]


def note_damage(label: str, draws: range) -> None:
    note(f"{label}: saved chunk {draws.start}-{draws.stop} is damaged; redoing it")
