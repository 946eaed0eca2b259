"""What a worker is asked to do, and how what it makes reaches the journal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ensemble.errors import RunError
from ensemble.execution.journal import Files, Journal
from ensemble.execution.records import decode, encode


class WithBlocks(NamedTuple):
    """What a task gives if it also makes files. Their names are paths under `Journal.blocks`."""

    record: Any
    blocks: Mapping[str, bytes]


class Errand(NamedTuple):
    """Run `draws` as a chunk, or merge the records of their `parts`.

    A worker that cannot reach the journal needs those records `enclosed`.
    """

    draws: range
    parts: Sequence[range] = ()
    enclosed: Sequence[bytes] = ()
    may_write: bool = True


@dataclass(frozen=True)
class Handler:
    """Does errands wherever it was sent. It holds nothing between them, so any may be lost."""

    task: Callable[[range], Any]
    kind: type
    merge: Callable[[Any, Any], Any] | None
    journal: Journal
    label: str

    def __call__(self, errand: Errand) -> Files | None:
        """The files that are left for the command to save, or None if it must enclose the parts."""
        journal, blocks = self.journal, {}
        if not errand.parts:
            record = self.task(errand.draws)
            if isinstance(record, WithBlocks):
                record, blocks = record.record, dict(record.blocks)
        elif (record := self._merged(errand)) is None:
            return None
        files = journal.pack(self.label, errand.draws, encode(record), blocks)
        if not (errand.may_write and journal.is_within_reach()):
            return files
        try:
            journal.save(files)
        except OSError:  # It may be read-only here. If it is full, the command will find that too.
            return files
        return {}

    def _merged(self, errand: Errand) -> Any:
        assert self.merge
        if not (errand.enclosed or self.journal.is_within_reach()):
            return None
        total = None
        for encoded in errand.enclosed or (self.journal.load(self.label, p) for p in errand.parts):
            if encoded is None:
                return None
            record: Any = decode(encoded, self.kind)
            total = record if total is None else self.merge(total, record)
        return total

    def load(self, draws: range) -> bytes:
        """A record that was sound a moment ago."""
        if (encoded := self.journal.load(self.label, draws)) is None:
            raise RunError(
                f"work that was saved in {self.journal.folder} has been changed or removed\n"
                "The same command computes it again."
            )
        return encoded
