"""A posterior's functions as compiled code, which all regions and all rounds of a backtest share.

The code is compiled for padded sizes. A smaller posterior gets zeros in the coordinates that it
lacks, and its results are cut back. Padding changes no bit of them.
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.engines.choice import compile_function
from ensemble.engines.function import CompiledFunction, Function
from ensemble.execution.progress import checkpoint
from ensemble.inference.data.regions import Region
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.density.region_data import RegionData, Sizes
from ensemble.results.accuracy import trigger_series
from ensemble.results.measurement import Variable

# Native code cannot be interrupted, so one call fills its lanes only so many times.
_TILES_AT_ONCE = 16


class Evaluation(NamedTuple):
    """The model at a position. From `evaluate`, each array has a first axis of positions.

    `values`, `expected` and `likelihoods` come from the methods of `Posterior` with such names.
    """

    values: dict[str, Value]
    outputs: dict[str, Value]
    expected: dict[str, Value]
    likelihoods: dict[str, Value]
    log_density: Value
    peak_outflow: Value


class KernelCache:
    """The compiled functions of one study, for any of these posteriors and any time step.

    Attributes:
        sizes: What the functions are compiled for.
        fallback: Why XLA runs any of them, or "".
    """

    def __init__(self, posteriors: Sequence[Posterior]) -> None:
        self.sizes, self.fallback = Sizes.covering([each.sizes for each in posteriors]), ""
        self._functions: dict[tuple[str, int, bool, bool], CompiledFunction] = {}
        self._lock = threading.Lock()

    def get(
        self,
        padded: Posterior,
        function: Function,
        example: RegionData,
        gradient: bool,
        batched: bool,
    ) -> CompiledFunction:
        """Compiles a function of the padded posterior, unless one of that name is known."""
        key = function.__name__, padded.study.model.steps_per_day, gradient, batched
        with self._lock:
            if key not in self._functions:
                checkpoint("compiling")
                self._functions[key], why = compile_function(
                    function, padded.dimensions, example, gradient, batched
                )
                self.fallback = self.fallback or why
            return self._functions[key]


class CompiledPosterior:
    """Evaluates `posterior` at rows of positions. A region's `data` come from `data_of`.

    Attributes:
        padded: The posterior that the code is compiled for.
        series: The outputs that `evaluate` records.
        slots: Where each coordinate of a position lies in a padded one.
    """

    def __init__(self, posterior: Posterior, example: Region, kernels: KernelCache) -> None:
        self.posterior, self.padded = posterior, posterior.padded(kernels.sizes)
        self._kernels, self._example = kernels, self.padded.data_of(example)
        study, observe = posterior.study, posterior.request.section.observe
        names = dict.fromkeys([*study.outputs, *(entry.output for entry in observe.values())])
        self.series = [*(Variable(name, name) for name in names), *trigger_series(study)]
        own, all_ = ([len(p.priors), *p.vector_sizes.values()] for p in (posterior, self.padded))
        self.slots = leading_positions(own, all_)

    def data_of(self, region: Region) -> np.ndarray:
        return CompiledFunction.pack(self.padded.data_of(region))

    def compiled(self, function: Function, gradient: bool, batched: bool) -> CompiledFunction:
        """Compiles a function of a padded position and `RegionData`, on first use."""
        return self._kernels.get(self.padded, function, self._example, gradient, batched)

    @property
    def density(self) -> CompiledFunction:
        """The log density with its gradient, for one position at a time."""
        return self.compiled(self.padded.log_density, gradient=True, batched=False)

    def run(
        self,
        function: CompiledFunction,
        positions: np.ndarray,
        data: np.ndarray,
        cotangents: np.ndarray | float = 1.0,
    ) -> np.ndarray:
        """Runs a compiled function at each position, and returns (position, output)."""
        inputs = np.zeros((len(positions), function.inputs))
        inputs[:, self.slots], inputs[:, self.padded.dimensions :] = positions, cotangents
        outputs = np.empty((len(positions), function.outputs))
        block = _TILES_AT_ONCE * function.lanes
        for first in range(0, len(inputs), block):
            checkpoint()
            rows = slice(first, first + block)
            outputs[rows] = function.run(inputs[rows], data)
        return outputs

    def gradients(
        self, positions: np.ndarray, data: np.ndarray, batched: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gives the log density at each position, and its gradient.

        The `batched` code is compiled apart, and is faster for many positions.
        """
        function = self.compiled(self.padded.log_density, gradient=True, batched=batched)
        found = self.run(function, positions, data)
        return found[:, 0], found[:, 1 + self.slots]

    def log_densities(self, positions: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Gives the log density at each position, with -inf where it is not finite."""
        found = self.evaluate(positions, data).log_density
        return np.where(np.isfinite(found), found, -np.inf)

    def evaluate(self, positions: np.ndarray, data: np.ndarray) -> Evaluation:
        function = self.compiled(self._evaluation, gradient=False, batched=True)
        found: Evaluation = function.unflatten(self.run(function, positions, data))
        days, sizes = self.posterior.days + 1, self.posterior.vector_sizes
        return found._replace(
            values={k: v[:, : sizes[k]] if k in sizes else v for k, v in found.values.items()},
            outputs={name: curves[:, :days] for name, curves in found.outputs.items()},
            expected={column: curves[:, :days] for column, curves in found.expected.items()},
        )

    def _evaluation(self, position: jax.Array, data: RegionData) -> Evaluation:
        posterior = self.padded
        values, density = posterior.values(position, data)
        names = [*(v.source for v in self.series), *posterior.observables.needs]
        run = posterior.run(values, data, posterior.days, names)
        expected = posterior.expected(values, data, run.rows)
        likelihoods = posterior.log_likelihoods(values, data, expected)
        density += sum(each.sum() for each in likelihoods.values())
        outputs = {v.name: run.rows[v.source] for v in self.series}
        return Evaluation(values, outputs, expected, likelihoods, density, run.peak_outflow)


def leading_positions(lengths: Sequence[int], padded: Sequence[int]) -> np.ndarray:
    """Gives the positions of the first `lengths[i]` elements of each part of a padded vector."""
    firsts = np.cumsum([0, *padded[:-1]])
    return np.concatenate([first + np.arange(n) for first, n in zip(firsts, lengths, strict=True)])
