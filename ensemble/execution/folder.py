"""The output folder: results are replaced atomically, and users' own files are never overwritten.

A manifest in the folder names the study and holds a fingerprint of each file that we wrote. While
files are being swapped it lists both the old and the new, so whatever a killed run leaves behind is
still recognised as ours.
"""

import hashlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from ensemble.errors import InputError, RunError
from ensemble.execution.journal import Journal
from ensemble.execution.locking import JOURNAL, PRIVATE, discard_staged, locked_folder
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
_STORE_METADATA = (".zarray", ".zattrs", ".zgroup")
_HASHED_BYTES = 16 * 2**20  # of a larger file, only the size and the start are compared
_ELSEWHERE = "Choose another folder with -o, or pass --overwrite."


@dataclass
class _MoveError(Exception):
    name: str
    cause: OSError


class OutputFolder:
    """A context manager that locks an output folder and opens its journal.

    Write the outputs into `staging`, then call `publish`.

    Args:
        path: The folder, which is created if necessary.
        study_id: Identifies the study. The results of a different study are not replaced.
        work_id: Identifies the computation, so that a later run with the same id resumes from the
            journal. With None, the run cannot be resumed.
        overwrite: Replace files even if they are the user's or another study's.
    """

    def __init__(
        self, path: Path, study_id: str, work_id: str | None, overwrite: bool = False
    ) -> None:
        self.path = path
        self.staging = path / PRIVATE / "staging"
        self._study_id, self._work_id, self._overwrite = study_id, work_id, overwrite

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(locked_folder(self.path))
            self._refuse_to_replace(OUTPUT_NAMES)
            self._open_journal(stack)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._cleanup.__exit__(*failure)

    def publish(self) -> None:
        """Move the staged files into place. On failure, the old and new results both survive."""
        private = self.path / PRIVATE
        unpublished, replaced = private / "unpublished", private / "replaced"
        aside = replaced / uuid.uuid4().hex  # An attempt that was killed may have left a folder.
        try:
            self._swap(aside)
        except BaseException as error:
            kept = ""
            with suppress(OSError):
                shutil.rmtree(unpublished, ignore_errors=True)
                self.staging.replace(unpublished)
                kept = f"The new results are kept in {unpublished}.\n"
            with suppress(OSError):
                aside.rmdir()
                replaced.rmdir()
            if aside.exists():
                kept += f"Earlier results that could not be put back are in {aside}.\n"
            if isinstance(error, _MoveError):
                raise _replace_error(self.path / error.name, error.cause, kept) from error.cause
            raise
        for folder in (unpublished, replaced):
            shutil.rmtree(folder, ignore_errors=True)
        self.journal.delete()

    def _swap(self, aside: Path) -> None:
        """Move the old results to `aside` and the staged ones in, or roll back on failure.

        The store is removed first and installed last, each time by a single rename, so it is never
        seen beside another run's files.
        """
        staged = {entry.name: [_fingerprint(entry)] for entry in self.staging.iterdir()}
        self._refuse_to_replace(staged)
        old = _Manifest.read(self.path)
        both = {name: old.files.get(name, []) + staged.get(name, []) for name in old.files | staged}
        # The manifest is written ahead, so that a full disk cannot destroy the earlier results.
        commit_manifest = _Manifest(self._study_id, False, both).prepare(self.path)
        aside.mkdir(parents=True)
        moved: list[tuple[Path, Path]] = []

        def move(name: str, source: Path, target: Path) -> None:
            if os.path.lexists(source / name):
                try:
                    (source / name).replace(target / name)
                except OSError as error:
                    raise _MoveError(name, error) from error
                moved.append((source / name, target / name))

        try:
            if STORE in both:
                move(STORE, self.path, aside)
            commit_manifest()
            for name in both:
                move(name, self.path, aside)
            for name in sorted(staged, key=lambda name: name == STORE):
                move(name, self.staging, self.path)
            _Manifest(self._study_id, True, staged).prepare(self.path)()
        except BaseException:
            with suppress(OSError):
                for source, target in reversed(moved):
                    target.replace(source)
                old.prepare(self.path)()
            raise

    def _open_journal(self, stack: ExitStack) -> None:
        private, resumable = self.path / PRIVATE, self._work_id is not None
        journal = self.journal = Journal(private / JOURNAL, self._work_id or uuid.uuid4().hex)
        stack.callback(lambda: journal.close() if resumable and len(journal) else journal.delete())
        if journal.has_lent and (private / "unpublished").is_dir():
            # Rename first, so that "unpublished" is never found without its blocks.
            self.staging.rmdir()
            (private / "unpublished").rename(self.staging)
            discard_staged(self.staging)
            self.staging.mkdir()

    def _refuse_to_replace(self, names: Iterable[str]) -> None:
        if self._overwrite:
            return
        manifest = _Manifest.read(self.path)
        present = [name for name in manifest.files if os.path.lexists(self.path / name)]
        if manifest.study_id != self._study_id and (
            STORE in present or (manifest.whole and present)
        ):
            raise InputError(f"{self.path} holds the results of another study", _ELSEWHERE)
        for name in dict.fromkeys([*names, *present]):
            manifest.refuse_if_not_ours(self.path / name, _ELSEWHERE)


@contextmanager
def temporary_folder() -> Iterator[OutputFolder]:
    """An output folder that is deleted with all it holds when the block ends."""
    with (
        tempfile.TemporaryDirectory(prefix="ensemble-") as path,
        OutputFolder(Path(path), "", None) as folder,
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
    with locked_folder(folder_path):
        manifest, staged = _Manifest.read(folder_path), folder_path / PRIVATE / "staging" / name
        if not overwrite:
            manifest.refuse_if_not_ours(folder_path / name, "Move or delete it, then try again.")
        write(staged)
        new = _fingerprint(staged)
        manifest.files.setdefault(name, []).append(new)
        manifest.prepare(folder_path)()
        try:
            staged.replace(folder_path / name)
        except OSError as error:
            raise _replace_error(folder_path / name, error) from error
        manifest.files[name] = [new]
        manifest.prepare(folder_path)()


@dataclass
class _Manifest:
    """Lists the files that we wrote in an output folder.

    Attributes:
        study_id: The study that the results belong to.
        whole: False while a swap is in progress.
        files: The fingerprints that each file may have: both the old and the new during a swap.
    """

    study_id: str = ""
    whole: bool = False
    files: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def read(cls, folder: Path) -> "_Manifest":
        """Read the manifest. If it is missing or damaged, every file counts as the user's."""
        try:
            manifest = cls(**json.loads((folder / PRIVATE / "record.json").read_bytes()))
            is_valid = all(
                name == Path(name).name and name[0] != "." and isinstance(prints, list)
                for name, prints in manifest.files.items()
            )
        except (FileNotFoundError, ValueError, TypeError, AttributeError, IndexError):
            return cls()
        return manifest if is_valid else cls()

    def prepare(self, folder: Path) -> Callable[[], object]:
        """Write to a temporary file, and return a function that commits it by a rename."""
        partial = folder / PRIVATE / "record.partial"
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
        try:
            fingerprint = _fingerprint(file)
        except OSError as error:
            raise _replace_error(file, error) from error
        if fingerprint not in self.files[file.name]:
            raise InputError(f"{file} was changed after it was written, and would be lost", mend)


def _fingerprint(path: Path) -> str:
    """Hash a file or a store by content, not by date, so that a copy is still recognised."""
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


def _replace_error(file: Path, error: OSError, more: str = "") -> RunError:
    return RunError(
        f"cannot replace {file}: {error.strerror}\n{more}"
        "Close any program that has it open, such as Excel, then give the same command again."
    )
