"""Uncertainty for epidemic models: Monte Carlo sweeps, sensitivity analysis and fits.

The names below are the whole public interface. They load on first use, so importing the
package is quick and leaves JAX alone.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ensemble.errors import EnsembleWarning, InputError, RunError
from ensemble.version import __version__

if TYPE_CHECKING:
    from ensemble import plots
    from ensemble.api.arviz_form import to_arviz
    from ensemble.api.functions import backtest, decide, fit, load, run, sensitivity, table
    from ensemble.api.model import load_model
    from ensemble.language.step_model import StepModel

__all__ = [
    "EnsembleWarning",
    "InputError",
    "RunError",
    "StepModel",
    "__version__",
    "backtest",
    "decide",
    "fit",
    "load",
    "load_model",
    "plots",
    "run",
    "sensitivity",
    "table",
    "to_arviz",
]

_HOMES = {
    "StepModel": "language.step_model",
    "backtest": "api.functions",
    "decide": "api.functions",
    "fit": "api.functions",
    "load": "api.functions",
    "load_model": "api.model",
    "run": "api.functions",
    "sensitivity": "api.functions",
    "table": "api.functions",
    "to_arviz": "api.arviz_form",
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module(f"{__name__}.plots")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
