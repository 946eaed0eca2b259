"""Serves the page on loopback, under a secret path."""

import asyncio
import gc
import logging
import secrets
import signal
import socket
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from ensemble.errors import InputError
from ensemble.explorer.exploration import Exploration
from ensemble.explorer.page import Page

_LOOPBACK = "127.0.0.1"


def listen(port: int) -> list[socket.socket]:
    """Bind a port on the loopback interface. Port 0 takes any that is free."""
    try:
        return bind_sockets(port, _LOOPBACK, socket.AF_INET)
    except OSError as error:
        raise InputError(
            f"port {port} cannot be used: {error.strerror}",
            "Choose another with --port, or leave that out.",
        ) from None


def serve(
    exploration: Exploration, sockets: list[socket.socket], announce: Callable[[str], None]
) -> None:
    """Serve the page until SIGINT or SIGTERM. `announce` is called with its URL."""
    # Whatever BOKEH_RESOURCES says, its scripts come from this server.
    settings.resources.set_value("server")
    settings.log_level.set_value("warn")
    # A tunnel may end at any port of the browser's own loopback. Bokeh would let the user's
    # BOKEH_ALLOW_WS_ORIGIN replace this list, so it is added here.
    origins = [f"{host}:*" for host in (_LOOPBACK, "localhost", "[::1]")]
    settings.allowed_ws_origin.set_value([*origins, *settings.allowed_ws_origin()])
    logging.getLogger("bokeh.server.views.ws").addFilter(_reword_refusal)
    # It would print a line for each request that lacks the secret.
    logging.getLogger("tornado.access").disabled = True
    gc.freeze()  # Otherwise garbage collection would stall the page to scan every import.
    with suppress(KeyboardInterrupt):
        asyncio.run(_serve(exploration, sockets, announce))


def _reword_refusal(record: logging.LogRecord) -> bool:
    """Replace Bokeh's advice on a refused origin, which names a flag of its own command."""
    if "--allow-websocket-origin" in str(record.msg) and isinstance(record.args, tuple):
        record.args = record.args[:2]
        record.msg = (
            "A page at %r was refused. Open it at 127.0.0.1 or localhost, through a tunnel if "
            "need be. If that address is a proxy that you trust, set BOKEH_ALLOW_WS_ORIGIN=%s."
        )
    return True


async def _serve(
    exploration: Exploration, sockets: list[socket.socket], announce: Callable[[str], None]
) -> None:
    secret, port = secrets.token_urlsafe(24), sockets[0].getsockname()[1]
    stopped = asyncio.Event()
    with suppress(NotImplementedError):  # Windows has no such handlers.
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopped.set)
    with ThreadPoolExecutor(1) as worker:

        def fill(document: Document) -> None:
            Page(document, exploration, worker)

        application = BokehTornado(
            fill,
            prefix=secret,
            use_index=False,
            ico_path="none",
        )
        http = HTTPServer(application)
        http.add_sockets(sockets)
        server = BaseServer(IOLoop.current(), application, http)
        server.start()
        announce(f"http://{_LOOPBACK}:{port}/{secret}/")
        try:
            await stopped.wait()
        finally:
            server.stop()
