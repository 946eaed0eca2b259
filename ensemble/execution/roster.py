"""Which workers of a cluster answer, judged by their heartbeats and never by a chunk's length.

After `SILENT_SECONDS` without a heartbeat, a worker's chunks run elsewhere. If the run started it,
it is ended and replaced after `PATIENCE_SECONDS`, a limit that doubles each time.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

SILENT_SECONDS = 15.0  # three heartbeats
PATIENCE_SECONDS = 40.0
_FIRST_START_SECONDS = 200.0  # the start-up time that is assumed until a worker has joined
_BUSY_PERCENT = 10


@dataclass(eq=False)
class Member:
    """A worker that has joined the scheduler, or that was started and is yet to join.

    Attributes:
        address: Empty until it joins.
        silence: The seconds since its last heartbeat, or since it was started.
        answers: Whether it may be given chunks.
        is_computing: Whether it last reported that it uses a processor.
        is_overtaken: Whether another worker finished one of its chunks during this silence.
    """

    name: str
    address: str = ""
    threads: int = 0
    heartbeat: float = 0.0
    silence: float = 0.0
    answers: bool = False
    is_computing: bool = False
    is_overtaken: bool = False


class Roster:
    """The members of a cluster. `update` replaces the list, so another thread may read it."""

    def __init__(self) -> None:
        self.members: list[Member] = []
        self._patience = PATIENCE_SECONDS
        self._longest_start: float | None = None
        self._dismissed: set[str] = set()

    def update(
        self, joined: Mapping[str, Mapping[str, Any]], started: list[str], seconds: float
    ) -> None:
        """Take a roll call.

        Args:
            joined: The scheduler's description of each worker, by address.
            started: The names of the workers whose processes should be running.
            seconds: The time since the last roll call.
        """
        before = {(member.name, member.address): member for member in self.members}
        members = {name: before.get((name, "")) or Member(name) for name in started}
        for member in self.members:
            member.silence += seconds
        for address, report in joined.items():
            name = str(report["name"])
            starting = before.get((name, ""))
            self._longest_start = max(self._longest_start or 0, starting.silence if starting else 0)
            member = members[name] = before.get((name, address)) or Member(name, address)
            if member.heartbeat != report["last_seen"]:
                member.heartbeat, member.silence = report["last_seen"], 0
                member.is_overtaken = False
            member.threads = report["nthreads"]
            member.is_computing = report["metrics"].get("cpu", 0) > _BUSY_PERCENT
            # Dask spaces the heartbeats of a large cluster further apart.
            member.answers = member.silence < SILENT_SECONDS + len(joined) / 100
        self.members = [member for name, member in members.items() if name not in self._dismissed]

    def is_lost(self, member: Member) -> bool:
        """Return whether a worker has been silent for too long to be waited for."""
        if member.address:
            return not member.answers and member.silence > self._patience
        start = _FIRST_START_SECONDS if self._longest_start is None else self._longest_start
        return member.silence > self._patience + 3 * start

    def dismiss(self, members: list[Member]) -> None:
        """Forget workers that were ended, although a hung node's connection may stay open."""
        self._dismissed.update(member.name for member in members)
        # If it was the work that silenced them, their replacements must be able to finish it.
        self._patience *= 2
