"""Imports that go on while other threads compile, run draws or wait for workers."""

import importlib
import sys
import threading
from contextlib import suppress


def import_meanwhile(*modules: str) -> None:
    """Whoever imports one of them later waits for it, and meets its error if it has one."""

    def load() -> None:
        for module in modules:
            with suppress(Exception):
                importlib.import_module(module)

    if not all(module in sys.modules for module in modules):
        threading.Thread(target=load, name="ensemble-imports").start()
