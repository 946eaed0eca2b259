"""The checkpoint on disk, from which a stopped run resumes.

Each finished range of draws has a record file that starts with a CRC-32. A chunk may also have
blocks, which later become the store's own files, and then has a receipt that lists their CRCs.
Nothing is fsynced: the checksums detect any write that a power cut left incomplete.

A worker writes each file in a draft folder of its work item, and renames it into place. Taking that
folder away therefore stops the worker's writes, wherever it was frozen and whenever it wakes.
"""

import hashlib
import json
import os
import shutil
import uuid
import warnings
import zlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ensemble.errors import EnsembleWarning

_FORMAT = 4
_WORD = 4  # bytes in a checksum
_BLOCKS, _LOANS = "blocks", "loans.json"

# Contents by path, in the order in which they must be written.
Files = dict[str, bytes]


class Journal:
    """The saved records and blocks of one computation. It can be pickled and sent to a worker.

    Constructing one discards whatever `path` holds for a different `work_id`. In its methods,
    `label` names a stage of the run, and `draws` the range that a record covers.
    """

    def __init__(self, path: Path, work_id: str) -> None:
        self._path = path.absolute()
        self.folder = self._path / _digest(f"{_FORMAT} {work_id}")
        self.blocks = self.folder / _BLOCKS
        self._token = self.folder / f"{uuid.uuid4().hex}.token"
        self._drafts = self._token.with_suffix(".drafts")
        others = [entry for entry in self._path.glob("*/") if entry != self.folder]
        if any(any(other.glob("*.chunk")) for other in others):
            warnings.warn(
                "this folder held unfinished work with another study or other settings; "
                "it was discarded",
                EnsembleWarning,
                stacklevel=2,
            )
        for other in others:
            shutil.rmtree(other)
        for left in [*self.folder.glob("*.token"), *self.folder.glob("*.partial")]:
            left.unlink(missing_ok=True)
        for left in self.folder.glob("*.drafts"):
            shutil.rmtree(left, ignore_errors=True)

    def __len__(self) -> int:
        return sum(1 for _ in self.folder.glob("*.chunk"))

    def open(self) -> None:
        """Create the token file, which tells this run's workers that they may write here."""
        self._drafts.mkdir(parents=True, exist_ok=True)
        self._token.touch(0o600)

    def is_accessible(self) -> bool:
        """Return whether this process can read the token, and so shares the open journal."""
        try:
            self._token.read_bytes()
        except OSError:
            return False
        return True

    def close(self) -> None:
        """Remove the token, so that late chunks cannot write into what is now another run's."""
        with suppress(OSError):
            self._token.unlink()
        _take_away(self._drafts)

    def revoke(self, writer: str) -> None:
        """Make every `save_as` by this writer fail from now on, even one that is under way."""
        drafts = self._drafts / writer
        for _ in range(3):  # The writer may make its folder between the two steps.
            if drafts.is_dir():
                _take_away(drafts)
            with suppress(FileExistsError, FileNotFoundError):
                drafts.touch(exist_ok=False)

    def delete(self) -> None:
        self.close()
        shutil.rmtree(self._path, ignore_errors=True)

    def pack(self, label: str, draws: range, record: bytes, blocks: Mapping[str, bytes]) -> Files:
        """Return the files to save, with the record last so it never exists without its blocks."""
        files = {f"{_BLOCKS}/{name}": block for name, block in blocks.items()}
        sealed = {"chunk": record}
        if files:
            receipt = {name: zlib.crc32(block) for name, block in files.items()}
            sealed = {"receipt": json.dumps(receipt).encode(), **sealed}
        for kind, content in sealed.items():
            name = _name(label, draws, kind)
            files[name] = self._checksum(name, content) + content
        return files

    def save(self, files: Files) -> None:
        """Write the files in order, each atomically."""
        self._write(files, self.folder)

    def save_as(self, writer: str, files: Files) -> None:
        """Save like `save`, but raise OSError once `writer` is revoked or the journal closed."""
        (drafts := self._drafts / writer).mkdir()
        self._write(files, drafts)
        drafts.rmdir()

    def _write(self, files: Files, drafts: Path) -> None:
        partial = drafts / f"{uuid.uuid4().hex}.partial"
        try:
            for name, content in files.items():
                partial.write_bytes(content)
                try:
                    partial.replace(self.folder / name)
                except FileNotFoundError:
                    if not partial.exists():
                        raise
                    (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                    partial.replace(self.folder / name)
        finally:
            partial.unlink(missing_ok=True)

    def save_blocks(self, blocks: Mapping[str, bytes]) -> None:
        """Save blocks without a receipt. This suits blocks that every attempt computes again."""
        self.save({f"{_BLOCKS}/{name}": block for name, block in blocks.items()})

    def has_record(self, label: str, draws: range) -> bool:
        """Return whether the draws have a record file. Only `load` verifies its checksum."""
        file = self.folder / _name(label, draws, "chunk")
        if file.exists():
            return True
        # A network filesystem caches a failed lookup until the directory is opened again.
        with suppress(OSError):
            os.scandir(self.folder).close()
        return file.exists()

    def load(self, label: str, draws: range) -> bytes | None:
        """Return the saved record, or None if it is missing or damaged."""
        return self._read_verified(_name(label, draws, "chunk"))

    def has_intact_blocks(self, label: str, chunk: range) -> bool:
        if (receipt := self._read_verified(_name(label, chunk, "receipt"))) is None:
            return False
        try:
            return all(
                zlib.crc32((self.folder / name).read_bytes()) == checksum
                for name, checksum in json.loads(receipt).items()
            )
        except OSError:
            return False

    def forget(self, label: str, draws: range) -> None:
        with suppress(OSError):
            (self.folder / _name(label, draws, "chunk")).unlink()

    def lend(self, staging: Path, places: Mapping[str, Path]) -> None:
        """Move folders of blocks to their `places` in a staged result, instead of copying them.

        The moves are logged first, so that `restore_blocks` can undo them if publishing fails.
        """
        loans = {name: place.relative_to(staging).as_posix() for name, place in places.items()}
        self.save({_LOANS: json.dumps(loans).encode()})
        for name, place in places.items():
            place.parent.mkdir(parents=True, exist_ok=True)
            (self.blocks / name).replace(place)

    @property
    def has_lent(self) -> bool:
        return (self.folder / _LOANS).exists()

    def _read_verified(self, name: str) -> bytes | None:
        try:
            with (self.folder / name).open("rb") as stream:
                checksum, content = stream.read(_WORD), stream.read()
        except OSError:
            return None
        return content if checksum == self._checksum(name, content) else None

    def _checksum(self, name: str, content: bytes) -> bytes:
        # The checksum covers the name too, so an intact file in the wrong place is rejected.
        start = zlib.crc32(f"{self.folder.name}/{name}".encode())
        return zlib.crc32(content, start).to_bytes(_WORD)


def restore_blocks(journals: Path, staged: Path) -> None:
    """Move blocks from an unpublished result back to their journal, undoing `Journal.lend`."""
    for file in journals.glob(f"*/{_LOANS}"):
        with suppress(OSError, ValueError, AttributeError, TypeError):
            for name, place in json.loads(file.read_bytes()).items():
                if name == Path(name).name and ".." not in (parts := place.split("/")):
                    with suppress(OSError):
                        staged.joinpath(*parts).rename(file.parent / _BLOCKS / name)


def _take_away(folder: Path) -> None:
    """Remove a folder at one stroke, although another process may be adding files to it."""
    with suppress(OSError):
        aside = folder.rename(folder.with_name(f"{uuid.uuid4().hex}.drafts"))
        shutil.rmtree(aside, ignore_errors=True)


def _name(label: str, draws: range, kind: str) -> str:
    return f"{_digest(label)}-{draws.start}-{draws.stop}.{kind}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:24]
