"""The `ensemble` command. Its modules import lazily, so that `--help` and errors are quick."""

import os
import sys
import warnings
from typing import Any, NoReturn

from ensemble.cli.interpreter import end_process, tune_interpreter
from ensemble.errors import EnsembleWarning, InputError, RunError


def main() -> NoReturn:
    """Run the command, and turn errors into messages and exit statuses."""
    tune_interpreter(sys.argv[1:])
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
    end_process(status)
