"""The work items that are sent to workers, and the handler that executes them there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ensemble.errors import RunError
from ensemble.execution.journal import Files, Journal
from ensemble.execution.records import decode, encode
from ensemble.results.processors import recording_processors, this_processor


class WithBlocks(NamedTuple):
    """The result of a task that produces blocks of stored arrays as well as its record.

    `blocks` maps paths under `Journal.blocks` to their contents.
    """

    record: Any
    blocks: Mapping[str, bytes]


class WorkItem(NamedTuple):
    """One unit of work for a thread or a worker: running a chunk, or merging records.

    Attributes:
        draws: The draws that the resulting record covers.
        parts: The ranges whose records are to be merged. If it is empty, `draws` is run as a chunk.
        attached: The encoded records of `parts`, for a worker that cannot read the journal.
        writer: The name under which the worker may save its result in the journal itself. If it
            is empty, the worker may not.
    """

    draws: range
    parts: Sequence[range] = ()
    attached: Sequence[bytes] = ()
    writer: str = ""


@dataclass(frozen=True)
class WorkHandler:
    """Executes work items on any worker. It is stateless, so a lost item can be run again.

    Attributes:
        task: Computes the record of one chunk.
        kind: The record's dataclass, which decoding needs.
        merge: Combines an earlier record with a later one. It is None if nothing is merged.
        journal: Where results are saved.
        label: Names this stage of the run, in the journal and in progress messages.
    """

    task: Callable[[range], Any]
    kind: type
    merge: Callable[[Any, Any], Any] | None
    journal: Journal
    label: str

    def __call__(self, item: WorkItem) -> Files | None:
        """Execute the item, and return the files that the driver still has to save.

        The result is empty if the worker saved them itself. It is None if the worker could not read
        the records to merge, which the driver must then attach.
        """
        journal, blocks = self.journal, {}
        with recording_processors() as processors:
            if not item.parts:
                processors.add(this_processor())
                record = self.task(item.draws)
                if isinstance(record, WithBlocks):
                    record, blocks = record.record, dict(record.blocks)
            elif (record := self._merge_records(item)) is None:
                return None
        files = journal.pack(self.label, item.draws, encode(record, processors), blocks)
        if not (item.writer and journal.is_accessible()):
            return files
        try:
            journal.save_as(item.writer, files)
        except OSError:  # Revoked, or read-only here. If the disk is full, the driver fails too.
            return files
        return {}

    def _merge_records(self, item: WorkItem) -> Any:
        assert self.merge
        if not (item.attached or self.journal.is_accessible()):
            return None
        total = None
        for encoded in item.attached or (self.journal.load(self.label, p) for p in item.parts):
            if encoded is None:
                return None
            record: Any = decode(encoded, self.kind)
            total = record if total is None else self.merge(total, record)
        return total

    def load(self, draws: range) -> bytes:
        """Return a record that is known to have been saved, or raise RunError if it is gone."""
        if (encoded := self.journal.load(self.label, draws)) is None:
            raise RunError(
                f"work that was saved in {self.journal.folder} has been changed or removed\n"
                "The same command computes it again."
            )
        return encoded
