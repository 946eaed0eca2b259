"""The output folder: one run at a time, results whole or not at all, users' files left alone.

A record in the folder says whose results these are, and holds a fingerprint of each file that we
wrote. While files are being swapped it lists the old and the new, so that whatever a kill leaves
behind is still known to be ours.
"""

import errno
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from ensemble.errors import InputError, RunError
from ensemble.execution.journal import Journal
from ensemble.inputs.stored import STORE

OUTPUT_NAMES = (
    STORE,
    "result.nc",
    "summary.csv",
    "bands.csv",
    "bands.png",
    "comparison.csv",
    "indices.csv",
    "forecast.csv",
    "report.html",
)
_PRIVATE = ".ensemble"
_STORE_METADATA = (".zarray", ".zattrs", ".zgroup")
_HASHED_BYTES = 16 * 2**20  # of a larger file, only the size and the start are compared
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ELSEWHERE = "Choose another folder with -o, or pass --overwrite."


class OutputFolder:
    """Write the outputs into `staging`, then call `publish`."""

    def __init__(self, path: Path, study_id: str, work_id: str, overwrite: bool = False) -> None:
        self.path = path
        self.staging = path / _PRIVATE / "staging"
        self.journal: Journal | None = None
        self._study_id, self._work_id, self._overwrite = study_id, work_id, overwrite

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(_held(self.path))
            self._refuse_to_replace(OUTPUT_NAMES)
            self._open_journal(stack)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._cleanup.__exit__(*failure)

    def publish(self) -> None:
        """Move what is staged into place. The store leaves first and arrives last."""
        staged = {entry.name: [_fingerprint(entry)] for entry in self.staging.iterdir()}
        self._refuse_to_replace(staged)
        old = _Record.read(self.path).files
        both = {name: old.get(name, []) + staged.get(name, []) for name in old | staged}
        # The record is written ahead, so that a full disk cannot cost the earlier results.
        swapping = _Record(self._study_id, False, both).prepare(self.path)
        if STORE in both:
            _discard(self.path, STORE)
        swapping()
        for name in both:
            _discard(self.path, name)
        for name in sorted(staged, key=lambda name: name == STORE):
            (self.staging / name).replace(self.path / name)
        _Record(self._study_id, True, staged).prepare(self.path)()
        if self.journal is not None:
            self.journal.delete()

    def _open_journal(self, stack: ExitStack) -> None:
        journal = self.journal = Journal(self.path / _PRIVATE / "journal", self._work_id)
        stack.callback(lambda: journal.close() if len(journal) else journal.delete())

    def _refuse_to_replace(self, names: Iterable[str]) -> None:
        if self._overwrite:
            return
        record = _Record.read(self.path)
        present = [name for name in record.files if os.path.lexists(self.path / name)]
        if record.study_id != self._study_id and (STORE in present or (record.whole and present)):
            raise InputError(f"{self.path} holds the results of another study", _ELSEWHERE)
        for name in dict.fromkeys([*names, *present]):
            record.refuse_if_not_ours(self.path / name, _ELSEWHERE)


class _TemporaryFolder(OutputFolder):
    def _open_journal(self, stack: ExitStack) -> None:
        """Nobody could come back to this folder, so chunks are not saved."""


@contextmanager
def temporary_folder() -> Iterator[OutputFolder]:
    """An output folder with no journal, deleted with all it holds when the block ends."""
    with (
        tempfile.TemporaryDirectory(prefix="ensemble-") as path,
        _TemporaryFolder(Path(path), "", "") as folder,
    ):
        yield folder


def add_file(
    folder_path: Path, name: str, write: Callable[[Path], None], overwrite: bool = False
) -> None:
    """Add or replace one file beside finished results. `write` makes it at the path it is given."""
    if not (folder_path / STORE).is_dir():
        raise InputError(
            f"{folder_path} holds no finished results ({STORE} is missing)",
            "Name the output folder of a run that has finished.",
        )
    with _held(folder_path):
        record, staged = _Record.read(folder_path), folder_path / _PRIVATE / "staging" / name
        if not overwrite:
            record.refuse_if_not_ours(folder_path / name, "Move or delete it, then try again.")
        write(staged)
        new = _fingerprint(staged)
        record.files.setdefault(name, []).append(new)
        record.prepare(folder_path)()
        staged.replace(folder_path / name)
        record.files[name] = [new]
        record.prepare(folder_path)()


@dataclass
class _Record:
    study_id: str = ""
    whole: bool = False
    files: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "_Record":
        """A missing or damaged record claims nothing, so every file counts as the user's."""
        try:
            record = cls(**json.loads((folder / _PRIVATE / "record.json").read_bytes()))
            sound = all(
                name == Path(name).name and name[0] != "." and isinstance(prints, list)
                for name, prints in record.files.items()
            )
        except (FileNotFoundError, ValueError, TypeError, AttributeError, IndexError):
            return cls()
        return record if sound else cls()

    def prepare(self, folder: Path) -> Callable[[], object]:
        """Write the record aside. Calling the result puts it in force, and needs no space."""
        partial = folder / _PRIVATE / "record.partial"
        with partial.open("w") as stream:
            json.dump(asdict(self), stream, indent=1)
            stream.flush()
            os.fsync(stream.fileno())
        return lambda: partial.replace(partial.with_suffix(".json"))

    def refuse_if_not_ours(self, file: Path, mend: str) -> None:
        if not os.path.lexists(file):
            return
        if file.name not in self.files:
            raise InputError(f"{file} is not known as a result, and would be replaced", mend)
        if _fingerprint(file) not in self.files[file.name]:
            raise InputError(f"{file} was changed after it was written, and would be lost", mend)


def _fingerprint(path: Path) -> str:
    """By content and not by date, so that a copied folder is still recognised."""
    digest = hashlib.sha256()
    if path.is_dir():
        for file in sorted(path.rglob("*")):
            is_metadata = file.name in _STORE_METADATA
            # Other hidden files are a file manager's.
            if file.is_file() and (is_metadata or not file.name.startswith(".")):
                digest.update(f"{file.relative_to(path).as_posix()} {file.stat().st_size}".encode())
                digest.update(file.read_bytes() if is_metadata else b"")
    elif path.is_file():
        with path.open("rb") as stream:
            digest.update(str(path.stat().st_size).encode() + stream.read(_HASHED_BYTES))
    return digest.hexdigest()


def _discard(folder: Path, name: str) -> None:
    """One rename, because a store that is half deleted would still open."""
    with suppress(FileNotFoundError):
        (folder / name).replace(folder / _PRIVATE / "discarded" / name)


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    """Make and lock the folder, give it fresh scratch space, and explain a full disk."""
    from filelock import FileLock, Timeout

    private = folder / _PRIVATE
    lock = FileLock(private / "lock", timeout=0, thread_local=False)
    made = [path for path in (private, *private.parents) if not os.path.lexists(path)]
    scratch = [private / "staging", private / "discarded"]
    try:
        try:
            private.mkdir(parents=True, exist_ok=True)
            lock.acquire()
            for path in scratch:
                shutil.rmtree(path, ignore_errors=True)
                path.mkdir()
        except Timeout:
            raise InputError(
                f"another run is writing to {folder}",
                "Wait for it to end, or choose another folder with -o.",
            ) from None
        except OSError as error:
            if _is_disk_full(error):
                raise
            cause = "it is a file" if os.path.isfile(folder) else error.strerror  # noqa: PTH113
            raise InputError(
                f"cannot write to the folder {folder}: {cause}", "Choose another folder with -o."
            ) from error
        yield
    except Exception as error:
        if not _is_disk_full(error):
            raise
        raise RunError(
            f"the disk that holds {folder} is full, or your quota on it is used up\n"
            "Free some space; the same command then carries on from the work that was saved."
        ) from error
    finally:
        if lock.is_locked:
            for path in scratch:
                shutil.rmtree(path, ignore_errors=True)
            with suppress(OSError):
                if [entry.name for entry in private.iterdir()] == ["lock"]:
                    (private / "lock").unlink()
                    private.rmdir()
            lock.release()
        for path in made:
            with suppress(OSError):
                path.rmdir()


def _is_disk_full(error: BaseException | None) -> bool:
    """Libraries wrap the system's error in their own, so look through the chain."""
    if error is None:
        return False
    if isinstance(error, BaseExceptionGroup):
        return any(map(_is_disk_full, error.exceptions))
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        return True
    return _is_disk_full(error.__cause__ or error.__context__)
