"""Progress and notes, on standard error, and the points at which a long task can be stopped."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar

_REFRESHES_A_SECOND = 4
_BAR_WIDTH, _LINE_WIDTH = 20, 100
# The threads of a pool inherit the first from the thread that shows the bar.
_show_activity: ContextVar[Callable[[str], None] | None] = ContextVar("activity", default=None)
_stopping: ContextVar[threading.Event | None] = ContextVar("stopping", default=None)
# One function advances the count, and the other shows an activity.
_Display = tuple[Callable[[int], None], Callable[[str], None]]


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


@contextmanager
def status_line(text: str, wanted: bool) -> Iterator[None]:
    """In a notebook, show the text until a progress bar takes its place or the block ends."""
    if not (wanted and in_notebook()):
        yield
        return
    _write_over(text)
    try:
        yield
    finally:
        _write_over("")


def checkpoint(activity: str = "") -> None:
    """Let a long task say what it is doing, and end it with CancelledError if its run has stopped.

    Only the main thread gets a KeyboardInterrupt, so a task on another must call this often.
    """
    if (stopping := _stopping.get()) and stopping.is_set():
        raise CancelledError
    if activity and (show := _show_activity.get()):
        show(activity)


def stop_at_checkpoints(stopping: threading.Event) -> None:
    """Make `checkpoint` raise in this thread, once the event is set."""
    _stopping.set(stopping)


@contextmanager
def progress_bar(label: str, total: int, wanted: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar by a count. Terminals and notebooks show it."""
    if not (wanted and (in_notebook() or sys.stderr.isatty())):
        yield lambda count: None
        return
    with (_line if in_notebook() else _bar)(label, total) as (advance, show):
        before = _show_activity.get()
        _show_activity.set(show)
        try:
            yield advance
        finally:
            _show_activity.set(before)


@contextmanager
def _bar(label: str, total: int) -> Iterator[_Display]:
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,}/{task.total:,}"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.fields[activity]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=_REFRESHES_A_SECOND,
    ) as bar:
        row = bar.add_task(label, total=total, activity="")
        yield lambda count: bar.advance(row, count), lambda text: bar.update(row, activity=text)


@contextmanager
def _line(label: str, total: int) -> Iterator[_Display]:
    """Show one line that is written over, which a notebook can do without any widget."""
    done, activity, is_shown, shown_at = 0, "", False, time.monotonic()

    def update(count: int, text: str) -> None:
        nonlocal done, activity, is_shown, shown_at
        done, activity = done + count, text or activity
        if time.monotonic() - shown_at > 1 / _REFRESHES_A_SECOND:
            bar = ("\u2588" * (_BAR_WIDTH * done // max(total, 1))).ljust(_BAR_WIDTH, "\u2591")
            is_shown, shown_at = True, time.monotonic()
            _write_over(f"{bar} {label} {done:,}/{total:,} {activity}")

    try:
        yield lambda count: update(count, ""), lambda text: update(0, text)
    finally:
        if is_shown:
            _write_over("")


def _write_over(line: str) -> None:
    print(f"\r{line:{_LINE_WIDTH}.{_LINE_WIDTH}}\r", end="", file=sys.stderr, flush=True)
