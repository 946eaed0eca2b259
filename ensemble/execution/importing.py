"""Background imports, which overlap with compiling, running draws or waiting for workers."""

import importlib
import sys
import threading
from contextlib import suppress


def import_in_background(*modules: str) -> None:
    """Import the modules on another thread. A failure surfaces at their next normal import."""

    def load() -> None:
        for module in modules:
            with suppress(Exception):
                importlib.import_module(module)

    if not all(module in sys.modules for module in modules):
        threading.Thread(target=load, name="ensemble-imports").start()
