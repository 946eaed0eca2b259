"""The No-U-Turn sampler (Hoffman and Gelman, 2014), by nutpie, which calls our native code.

Chains run in coordinates z that the Laplace approximation whitens: position = mode + L z. The
warm-up's diagonal mass matrix then has little left to learn.
"""

import functools
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from ensemble.errors import import_extra
from ensemble.execution.progress import checkpoint
from ensemble.inference.density.compiled import CompiledPosterior
from ensemble.inference.request import FitRequest
from ensemble.inference.samplers.chains import Chains
from ensemble.inference.samplers.optimiser import Mode, NoModeError
from ensemble.inference.samplers.whitening import WhitenedDensity

_TARGET_ACCEPTANCE = 0.9
# Chains start overdispersed, by this many posterior sds, so that R-hat can see them fail to mix.
_START_SD = 2.0
_POLL_SECONDS = 0.1
_EXTENSION = "nutpie._lib"
# Our name for each statistic, and nutpie's.
_STATISTICS = {
    "lp": "logp",
    "diverging": "diverging",
    "energy": "energy",
    "n_steps": "n_steps",
    "acceptance_rate": "mean_tree_accept",
}


@functools.cache
def require_sampler() -> ModuleType:
    """Imports nutpie's compiled extension, or says how to install it.

    Only the extension takes a C function. The package around it is not run, because it imports
    ArviZ's plotting libraries, which takes longer than most fits take to sample.
    """
    package = None if _EXTENSION in sys.modules else importlib.util.find_spec("nutpie")
    folders = package and package.submodule_search_locations
    spec = folders and importlib.machinery.PathFinder.find_spec(_EXTENSION, folders)
    if not spec or not spec.loader:
        return import_extra(_EXTENSION, "fit")
    extension = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(extension)
    return sys.modules.setdefault(_EXTENSION, extension)


def nuts_draws(
    compiled: CompiledPosterior,
    mode: Mode,
    data: np.ndarray,
    random: np.random.Generator,
    threads: int,
) -> Chains:
    """Runs the chains on threads, from around one mode."""
    request, size = compiled.posterior.request, len(mode.position)
    density, warmup = WhitenedDensity(compiled, mode, data), request.section.warmup

    def start(seed: int) -> np.ndarray:
        """Gives the better of two random points, or one near the mode if both are impossible."""
        tried = _START_SD * np.random.default_rng(seed).standard_normal((2, size))
        found = compiled.gradients(mode.position + tried @ mode.sqrt_covariance.T, data)[0]
        finite = np.isfinite(found)
        return tried[np.where(finite, found, -np.inf).argmax()] / (1 if finite.any() else 100)

    total = request.chains * (warmup + request.draws_per_chain)
    seed = int(random.integers(2**63))
    sampler = _start_chains(request, density, size, start, seed, threads)
    try:
        finished = False
        while not finished:
            checkpoint(f"sampling, {density.draws:,} of {total:,} draws")
            finished = _has_finished(sampler)
    except BaseException:
        density.stop()
        with suppress(RuntimeError):  # A chain may have failed already.
            sampler.abort()
        raise
    draws, statistics = sampler.take_results().get_arrow_trace()
    whitened = np.array([_column(chain, "z").reshape(-1, size)[warmup:] for chain in draws])
    stats = {
        ours: np.array([_column(chain, theirs)[warmup:] for chain in statistics])
        for ours, theirs in _STATISTICS.items()
    }
    stats["n_steps"] = stats["n_steps"].astype(np.int64)
    return Chains(mode.position + whitened @ mode.sqrt_covariance.T, stats)


def _start_chains(
    request: FitRequest,
    density: WhitenedDensity,
    size: int,
    start: Callable[[int], np.ndarray],
    seed: int,
    threads: int,
) -> Any:
    """Starts the chains in the background. Their draws depend on the seed, and not on `threads`."""
    nutpie = require_sampler()
    settings = nutpie.PyNutsSettings.Diag(seed)
    settings.num_chains, settings.num_tune = request.chains, request.section.warmup
    settings.num_draws, settings.target_accept = request.draws_per_chain, _TARGET_ACCEPTANCE
    log_density = nutpie.LogpFunc(density.log_density, density.fields, density)
    keep_draw = nutpie.ExpandFunc(size, size, density.keep_draw, density.fields, density)
    sizes = {"coordinate": size}
    variables = nutpie.PyVariable.new_variables(
        ["z"], ["float64"], [(size,)], sizes, {"z": [*sizes]}
    )
    model = nutpie.PyMcModel(log_density, keep_draw, variables, size, sizes, {}, start, None)
    # Later releases take a callback for progress, and its period.
    callback = () if nutpie.__version__ == "0.16.8" else (None, 1000)
    silent, in_memory = nutpie.ProgressType.none(), nutpie.PyStorage.arrow()
    cores = min(threads, request.chains)
    return nutpie.PySampler.from_pymc(settings, cores, model, silent, *callback, in_memory)


def _has_finished(sampler: Any) -> bool:
    try:
        sampler.wait(_POLL_SECONDS)
    except TimeoutError:
        return False
    except RuntimeError as error:
        raise NoModeError(f"the sampler failed ({str(error).splitlines()[0]})") from None
    return True


def _column(batch: Any, name: str) -> np.ndarray:
    """Reads a column of one of nutpie's Arrow tables. A column of vectors is flattened."""
    column = import_extra("pyarrow", "fit").array(batch.column(name))
    flat = column.flatten() if hasattr(column, "flatten") else column
    return flat.to_numpy(zero_copy_only=False)
