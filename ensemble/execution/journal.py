"""Finished chunks on disk, so that a run can carry on after it was stopped."""

import hashlib
import shutil
import threading
import warnings
import zlib
from pathlib import Path

from ensemble.errors import EnsembleWarning

_FORMAT = 2
_WORD = 4  # bytes in a checksum


class Journal:
    """The encoded chunks of one piece of work, a file each. Any thread may save."""

    def __init__(self, path: Path, work_id: str) -> None:
        self._path = path
        self._chunks = path / _digest(f"{_FORMAT} {work_id}")
        self._closed = False
        others = [entry for entry in path.glob("*") if entry.is_dir() and entry != self._chunks]
        if any(any(other.glob("*.chunk")) for other in others):
            warnings.warn(
                "this folder held unfinished work with another study or other settings; "
                "it was discarded",
                EnsembleWarning,
                stacklevel=2,
            )
        for other in others:
            shutil.rmtree(other)

    def __len__(self) -> int:
        return sum(1 for _ in self._chunks.glob("*.chunk"))

    def holds(self, label: str, chunk: range) -> bool:
        """Whether the chunk has a file. Only `load` can tell whether it is sound."""
        return self._file(label, chunk).exists()

    def save(self, label: str, chunk: range, encoded: bytes) -> None:
        if self._closed:
            return
        file = self._file(label, chunk)
        partial = file.with_suffix(f".{threading.get_ident()}.partial")
        self._chunks.mkdir(parents=True, exist_ok=True)
        try:
            # No fsync: what a power cut tears, the checksum finds.
            with partial.open("wb") as stream:
                stream.write(self._checksum(file, encoded))
                stream.write(encoded)
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)

    def load(self, label: str, chunk: range) -> bytes | None:
        """The saved bytes, or None if they are missing or damaged."""
        file = self._file(label, chunk)
        try:
            with file.open("rb") as stream:
                checksum, encoded = stream.read(_WORD), stream.read()
        except OSError:
            return None
        return encoded if checksum == self._checksum(file, encoded) else None

    def close(self) -> None:
        """Ignore chunks that finish from now on, when the folder may belong to another run."""
        self._closed = True

    def delete(self) -> None:
        self.close()
        shutil.rmtree(self._path, ignore_errors=True)

    def _file(self, label: str, chunk: range) -> Path:
        return self._chunks / f"{_digest(label)}-{chunk.start}-{chunk.stop}.chunk"

    def _checksum(self, file: Path, encoded: bytes) -> bytes:
        # The name counts too, so a sound file in the wrong place is not believed.
        name = f"{self._chunks.name}/{file.name}".encode()
        return zlib.crc32(encoded, zlib.crc32(name)).to_bytes(_WORD)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:24]
