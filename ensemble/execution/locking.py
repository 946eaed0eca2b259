"""Locks an output folder for one run, and manages its staging directory."""

import errno
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.errors import EnsembleWarning, InputError, RunError
from ensemble.execution.journal import restore_blocks

if TYPE_CHECKING:
    from filelock import BaseFileLock

PRIVATE, JOURNAL = ".ensemble", "journal"
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Create and lock the folder, and give it an empty staging directory.

    A full disk inside the block is reported as a RunError. On exit, the directories that were
    created here are removed if they are empty.
    """
    from filelock import FileLock, Timeout

    private = folder / PRIVATE
    # A soft lock would outlive a killed run, and then stand in the way of the next.
    lock = FileLock(private / "lock", timeout=0, thread_local=False, fallback_to_soft=False)
    new_folders = [path for path in (private, *private.parents) if not os.path.lexists(path)]
    staging, holds_lock = private / "staging", False
    try:
        try:
            private.mkdir(parents=True, exist_ok=True)
            _acquire(lock, folder)
            holds_lock = True
            discard_staged(staging)
            staging.mkdir()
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
        if holds_lock:
            discard_staged(staging)
            with suppress(OSError):
                if [entry.name for entry in private.iterdir()] == ["lock"]:
                    (private / "lock").unlink()
                    private.rmdir()
            lock.release()
        for path in new_folders:
            with suppress(OSError):
                path.rmdir()


def discard_staged(staged: Path) -> None:
    """Delete a result that was not published, after moving its blocks back to the journal."""
    restore_blocks(staged.with_name(JOURNAL), staged)
    shutil.rmtree(staged, ignore_errors=True)


def _acquire(lock: "BaseFileLock", folder: Path) -> None:
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:  # The second is from an older filelock.
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        warnings.warn(
            f"The disk that holds {folder} has no file locks, so nothing stops a second run "
            "from writing there. Run one at a time in this folder.",
            EnsembleWarning,
            stacklevel=2,
        )


def _is_disk_full(error: BaseException | None) -> bool:
    """Return whether this error, or any error that it wraps, reports a full disk or quota."""
    if error is None:
        return False
    if isinstance(error, BaseExceptionGroup):
        return any(map(_is_disk_full, error.exceptions))
    if isinstance(error, OSError) and error.errno in _DISK_FULL:
        return True
    return _is_disk_full(error.__cause__ or error.__context__)
