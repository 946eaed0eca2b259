"""A Dask client that releases its thread even if it fails to connect or loses its scheduler."""

from typing import Any

from distributed import Client


class SelfClosingClient(Client):
    def start(self, **options: Any) -> None:
        # Left open, a client that failed is closed by the garbage collector. If that comes while
        # another client starts, the two wait for each other on a lock that all clients share.
        try:
            super().start(**options)
        except BaseException:
            self.close()
            raise

    def close(self, *arguments: Any, **options: Any) -> None:
        super().close(*arguments, **options)
        # Dask keeps the thread of a client that closed itself, as one does without a scheduler.
        if self._loop_runner.is_started():  # asked first, as `stop` takes that lock
            self._loop_runner.stop()
