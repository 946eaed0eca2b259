"""The `ensemble` command. Its modules import lazily, so that `--help` and errors are quick."""

import gc
import os
import sys
import threading
import warnings
from contextlib import suppress
from typing import Any, NoReturn

from ensemble.errors import EnsembleWarning, InputError, RunError


def _tune_interpreter() -> None:
    """Tune the interpreter, which the command has to itself. This saves about a second."""
    # Importing makes many objects and no garbage.
    gc.set_threshold(200_000, 100, 100)
    # A kernel that has ended should not wait long for an importing thread to yield.
    sys.setswitchinterval(0.001)
    # The draws already fill the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> NoReturn:
    """Run the command, and turn errors into messages and exit statuses."""
    _tune_interpreter()
    import click

    from ensemble.api.messages import warn
    from ensemble.cli.commands import ensemble

    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *more: Any, **named: Any) -> None:
        if issubclass(category, EnsembleWarning):
            warn(str(message))
        else:
            show_other(message, category, *more, **named)

    warnings.showwarning = show
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="replace")
    try:
        status = ensemble.main(prog_name="ensemble", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (InputError, RunError) as error:
        print(error, file=sys.stderr)
        status = 2 if isinstance(error, InputError) else 1
    except (click.Abort, KeyboardInterrupt):
        print("Stopped. The same command carries on from here.", file=sys.stderr)
        status = 1
    except SystemExit as stop:  # from SIGTERM or SIGHUP
        status = stop.code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 1
    _end_process(status)


def _end_process(status: int) -> NoReturn:
    if status and threading.active_count() > 1:
        # A chunk may still be inside XLA, which crashes if Python shuts down around it.
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(status)
    gc.freeze()  # Otherwise Python would sweep every module's objects on its way out.
    sys.exit(status)
