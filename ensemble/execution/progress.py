"""Progress and notes, on standard error, and the points at which a long task can be stopped."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from shutil import get_terminal_size
from typing import TypeVar

_REFRESHES_A_SECOND = 4
_STATUS_SECONDS = 1.0
_BAR_WIDTH, _LINE_WIDTH = 20, 100
# The threads of a pool inherit the first from the thread that shows the bar.
_show_activity: ContextVar[Callable[[str], None] | None] = ContextVar("activity", default=None)
_activity = ContextVar("doing", default="")
_status: ContextVar["_Status | None"] = ContextVar("status", default=None)
_stopping: ContextVar[threading.Event | None] = ContextVar("stopping", default=None)
# One function advances the count, and the other shows an activity.
_Display = tuple[Callable[[int], None], Callable[[str], None]]
T = TypeVar("T")


def note(message: str) -> None:
    if status := _status.get():
        status.clear()
    print(message, file=sys.stderr, flush=True)


def in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith("ipykernel")


class _Status:
    """A line that says what a job is doing and for how long it has run, whenever no bar does."""

    def __init__(self, text: str) -> None:
        self.text, self.bars, self._is_shown = text, 0, False
        self._lock, self._start = threading.Lock(), time.monotonic()

    def say(self, text: str) -> None:
        self.text = text

    def show(self) -> None:
        with self._lock:
            if not self.bars:
                self._is_shown = True
                _write_over(f"{time.monotonic() - self._start:.0f} s: {self.text}")

    def clear(self, bars: int = 0) -> None:
        with self._lock:
            self.bars += bars
            if self._is_shown:
                self._is_shown = False
                _write_over("")


@contextmanager
def status_line(wanted: bool = True) -> Iterator[None]:
    """On a terminal or in a notebook, show what the block is doing once it has taken a while."""
    if not (wanted and (in_notebook() or sys.stderr.isatty())):
        yield
        return
    status, ended = _Status(text := "reading the study"), threading.Event()

    def refresh() -> None:
        while not ended.wait(_STATUS_SECONDS):
            status.show()

    # A notebook finds the cell of a thread's output by the context.
    thread = threading.Thread(target=copy_context().run, args=[refresh], daemon=True)
    with _set(_status, status), _set(_show_activity, status.say), _set(_activity, text):
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()
            status.clear()


@contextmanager
def doing(activity: str) -> Iterator[None]:
    """Show this activity in the status line or the bar, until the block ends."""
    show, before = _show_activity.get() or (lambda text: None), _activity.get()
    show(activity)
    try:
        with _set(_activity, activity):
            yield
    finally:
        show(before)


@contextmanager
def _set(variable: ContextVar[T], value: T) -> Iterator[None]:
    before = variable.get()
    variable.set(value)
    try:
        yield
    finally:
        variable.set(before)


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
    status = _status.get() or _Status("")
    status.clear(bars=1)
    try:
        with (
            (_line if in_notebook() else _bar)(label, total) as (advance, show),
            _set(_show_activity, show),
            _set(_activity, ""),
        ):
            yield advance
    finally:
        status.clear(bars=-1)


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
        done, activity = done + count, text
        if time.monotonic() - shown_at > 1 / _REFRESHES_A_SECOND:
            bar = ("\u2588" * (_BAR_WIDTH * done // max(total, 1))).ljust(_BAR_WIDTH, "\u2591")
            is_shown, shown_at = True, time.monotonic()
            _write_over(f"{bar} {label} {done:,}/{total:,} {activity}")

    try:
        yield lambda count: update(count, activity), lambda text: update(0, text)
    finally:
        if is_shown:
            _write_over("")


def _write_over(line: str) -> None:
    # A line that wraps could not be written over.
    width = _LINE_WIDTH if in_notebook() else min(_LINE_WIDTH, get_terminal_size().columns - 1)
    print(f"\r{line:{width}.{width}}\r", end="", file=sys.stderr, flush=True)
