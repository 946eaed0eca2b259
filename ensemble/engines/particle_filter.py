"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), as one native function.

In each step it moves every particle with a fused kernel, weighs it by the step's reports, and
resamples systematically (Kitagawa, 1996). The product of the steps' mean weights is an unbiased
estimate of the likelihood. A particle is one SIMD lane, and no bit depends on how many there are.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from ensemble.engines.cpu import native
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.function import Function
from ensemble.engines.gradients.native import NativeFunction
from ensemble.engines.program import Program

#: The number of particles is a multiple of this, which is a whole number of tiles on any processor.
PARTICLE_UNIT = 32
_FLOAT, _INT = ir.DoubleType(), ir.IntType(32)


class Filtered(NamedTuple):
    """The results of several filters, which are on the first axis of each array.

    Attributes:
        gains: The logarithm of each step's mean weight. It is -inf in a step that no particle
            survives, and the filter ends there.
        ess: Each step's effective number of particles, or 0 if it has no reports.
        undefined: How many weights were NaN. They count as 0.
        lineages: As (path, step), the particles that some of the last ones descend from.
        predicted: As (path, step, mean), the means of a random particle before it was weighed.
        finals: As (path, value), what the kernel shows of those last particles.
    """

    gains: np.ndarray
    ess: np.ndarray
    undefined: np.ndarray
    lineages: np.ndarray
    predicted: np.ndarray
    finals: np.ndarray


class ParticleFilter:
    """A compiled filter. It raises UnsupportedError if the fused engine cannot run a program.

    Both programs map (particle's number, state, parameters) to (shown values, next state). The
    first `means` of the `shown` values are what the reports depend on.

    Args:
        start: Makes the initial state, and ignores the state that it is given.
        advance: Runs one step.
        log_weight: A function of the means, and of the pair (`nuisance` values, step's reports).
        reports: A row for each step, the initial one included. A row that begins with 0 is empty.
    """

    def __init__(
        self,
        start: Program,
        advance: Program,
        log_weight: Function,
        reports: np.ndarray,
        means: int,
        shown: int,
        nuisance: int,
    ) -> None:
        moving = FusedEngine(advance)
        self._engines = FusedEngine(start, moving.lanes), moving
        example = np.zeros(nuisance), reports[0]
        self._weigh = NativeFunction(log_weight, means, example, False, True, moving.lanes)
        self._reports = np.ascontiguousarray(reports, float)
        (steps, width), state = reports.shape, moving.scalars - shown
        self._sizes = _Sizes(moving.lanes, steps, width, nuisance, means, shown, state)
        source = _Writer(self._sizes).module()
        self._call = native.compile_function(source, "filter", "p" * len(_POINTERS) + "iiiii")

    def run(
        self,
        parameters: np.ndarray,
        nuisance: np.ndarray,
        offsets: np.ndarray,
        picks: np.ndarray,
        particles: int,
    ) -> Filtered:
        """Run a filter for each row of the arrays, on one thread and without the GIL.

        Args:
            offsets: A uniform number for each step's resampling.
            picks: The last particles whose lineages are wanted.
        """
        size, (filters, paths) = self._sizes, picks.shape
        inputs = np.vstack([np.zeros((1 + size.state, filters)), parameters.T])
        starts, advances = (np.ascontiguousarray(x.prepare(inputs).T) for x in self._engines)
        found = Filtered(
            np.zeros((filters, size.steps)),
            np.zeros((filters, size.steps)),
            np.zeros(filters, np.int32),
            np.zeros((filters, paths, size.steps), np.int32),
            np.zeros((filters, paths, size.steps, size.means)),
            np.zeros((filters, paths, size.shown)),
        )
        lengths = {
            "tile": max(starts.shape[1], advances.shape[1]) * size.lanes,
            "shared": (size.nuisance + size.report) * size.lanes,
            "states": 2 * particles * (size.shown + size.state),
            "weights": particles,
        }
        arrays = {
            "starts": starts,
            "advances": advances,
            "reports": self._reports,
            "nuisance": np.ascontiguousarray(nuisance, float),
            "offsets": np.ascontiguousarray(offsets, float),
            "picks": np.ascontiguousarray(picks, np.int32),
            "parents": np.empty((size.steps + 1) * particles + 2, np.int32),
            **{name: native.aligned((n,), np.dtype(float)) for name, n in lengths.items()},
            **found._asdict(),
        }
        code = [*(engine.address for engine in self._engines), self._weigh.address]
        pointers = *code, *(arrays[name].ctypes.data for name in _POINTERS[len(code) :])
        self._call(*pointers, filters, particles, paths, starts.shape[1], advances.shape[1])
        return found


class _Sizes(NamedTuple):
    lanes: int
    steps: int
    report: int
    nuisance: int
    means: int
    shown: int
    state: int


_KERNELS = ("start", "advance", "weigh")
_POINTERS = (
    *_KERNELS,
    *("starts", "advances", "reports", "nuisance", "offsets", "picks"),
    *("parents", "tile", "shared", "states", "weights", *Filtered._fields),
)
_OF_INTEGERS = ("picks", "parents", "undefined", "lineages")
_COUNTS = ("filters", "particles", "paths", "start_inputs", "advance_inputs")
_LONG = ir.IntType(64)
# A value in LLVM, or a whole number that is known as the code is written.
_Value = Any


class _Writer:
    """Writes the filter. `states` holds two generations, each as (tile, value, lane)."""

    def __init__(self, sizes: _Sizes) -> None:
        self._size, self._module = sizes, ir.Module()
        kernel = ir.FunctionType(ir.VoidType(), [_FLOAT.as_pointer()] * 3 + [_LONG])
        kinds = [
            kernel if x in _KERNELS else _INT if x in _OF_INTEGERS else _FLOAT for x in _POINTERS
        ]
        arguments = [*(kind.as_pointer() for kind in kinds), *[_LONG] * len(_COUNTS)]
        function = ir.Function(self._module, ir.FunctionType(ir.VoidType(), arguments), "filter")
        self._named = dict(zip((*_POINTERS, *_COUNTS), function.args, strict=True))
        self._code = ir.IRBuilder(function.append_basic_block())
        self._particles = self._named["particles"]
        self._top, self._sum, self._squares = (self._code.alloca(_FLOAT) for _ in range(3))
        self._parent = self._code.alloca(_INT)

    def module(self) -> str:
        code, size = self._code, self._size
        with self._loop(self._named["filters"]) as own:
            ended = code.append_basic_block()
            self._spread("nuisance", self._index((own, size.nuisance)), size.nuisance, "shared")
            with self._loop(size.steps) as step:
                self._move(own, step)
                self._predict(own, step)
                report = self._index((step, size.report))
                is_seen = code.fcmp_ordered("!=", self._get("reports", report), _FLOAT(0))
                with code.if_else(is_seen) as (seen, unseen):
                    with seen:
                        self._spread("reports", report, size.report, "shared", size.nuisance)
                        self._weigh(own, step, ended)
                        self._resample(own, step)
                    with unseen, self._loop(self._particles) as i:
                        self._put(code.trunc(i, _INT), "parents", (step, self._particles), i)
            self._trace_back(own)
            code.branch(ended)
            code.position_at_end(ended)
        code.ret_void()
        return str(self._module)

    def _move(self, own: _Value, step: _Value) -> None:
        """Run the step's kernel on each tile of the particles that the step before has chosen."""
        code, size, named = self._code, self._size, self._named
        for number, name in enumerate(_KERNELS[:2]):
            with code.if_then(code.icmp_signed("==", step, _LONG(number))):
                count = named[f"{name}_inputs"]
                self._spread(f"{name}s", self._index((own, count)), count, "tile")
        is_later, before = code.icmp_signed(">", step, _LONG(0)), self._index(step, -1)
        kernel = code.select(is_later, named["advance"], named["start"])
        with self._tiles() as first:
            with self._loop(size.lanes) as lane:
                particle = self._index(first, lane)
                self._put(code.sitofp(particle, _FLOAT), "tile", lane)
                with code.if_then(is_later):
                    parent = self._get("parents", (before, self._particles), particle)
                    source = self._place(before, parent)
                    with self._loop(size.state) as i:
                        value = self._get(
                            "states", source, (i, size.lanes), size.shown * size.lanes
                        )
                        self._put(value, "tile", (i, size.lanes), size.lanes, lane)
            target = self._at("states", self._place(step, first))
            code.call(kernel, [named["tile"], target, named["weights"], _LONG(1)])

    def _predict(self, own: _Value, step: _Value) -> None:
        size = self._size
        with self._paths(own) as (path, particle), self._loop(size.means) as i:
            mean = self._get("states", self._place(step, particle), (i, size.lanes))
            self._put(mean, "predicted", (path, size.steps * size.means), (step, size.means), i)

    def _weigh(self, own: _Value, step: _Value, ended: ir.Block) -> None:
        """Leave the running sums of the weights in `weights`, or go to `ended` if all are 0."""
        code, result = self._code, self._index((own, self._size.steps), step)
        with self._tiles() as first:
            means, target = self._at("states", self._place(step, first)), self._at("weights", first)
            code.call(self._named["weigh"], [means, target, self._named["shared"], _LONG(1)])
        code.store(_FLOAT(-np.inf), self._top)
        with self._loop(self._particles) as i:
            weight = self._get("weights", i)
            with code.if_then(code.fcmp_unordered(">", weight, code.load(self._top)), likely=False):
                is_number = code.fcmp_ordered("<", weight, _FLOAT(np.inf))
                code.store(code.select(is_number, weight, code.load(self._top)), self._top)
                self._put(code.select(is_number, weight, _FLOAT(-np.inf)), "weights", i)
                lost = code.zext(code.not_(is_number), _INT)
                self._put(code.add(code.load(self._at("undefined", own)), lost), "undefined", own)
        top = code.load(self._top)
        with code.if_then(code.fcmp_ordered("==", top, _FLOAT(-np.inf))):
            self._put(top, "gains", result)
            code.branch(ended)
        for total in (self._sum, self._squares):
            code.store(_FLOAT(0), total)
        with self._loop(self._particles) as i:
            weight = self._apply("exp", code.fsub(self._get("weights", i), top))
            for total, term in (self._sum, weight), (self._squares, code.fmul(weight, weight)):
                code.store(code.fadd(code.load(total), term), total)
            self._put(code.load(self._sum), "weights", i)
        total, count = code.load(self._sum), code.sitofp(self._particles, _FLOAT)
        self._put(code.fadd(top, self._apply("log", code.fdiv(total, count))), "gains", result)
        self._put(code.fdiv(code.fmul(total, total), code.load(self._squares)), "ess", result)

    def _resample(self, own: _Value, step: _Value) -> None:
        """Choose the next particles' parents, with no branch that depends on the weights.

        The children of particle i + 1 begin at floor(N c_i + u), for the running share c_i of the
        weights. Each first child is marked, and the others copy the highest mark before them.
        """
        code, row = self._code, self._index((step, self._particles))
        offset = self._get("offsets", (own, self._size.steps), step)
        total, count = code.load(self._sum), code.sitofp(self._particles, _FLOAT)
        with self._loop(self._particles) as i:
            self._put(_INT(0), "parents", row, i)
        with self._loop(self._particles) as i:
            share = code.fdiv(self._get("weights", i), total)
            child = code.fptosi(code.fadd(code.fmul(share, count), offset), _LONG)
            self._put(code.trunc(self._index(i, 1), _INT), "parents", row, child)
        code.store(_INT(0), self._parent)
        with self._loop(self._particles) as i:
            mark, last = code.load(self._at("parents", row, i)), code.load(self._parent)
            code.store(code.select(code.icmp_signed(">", mark, last), mark, last), self._parent)
            self._put(code.load(self._parent), "parents", row, i)

    def _trace_back(self, own: _Value) -> None:
        code, size = self._code, self._size
        with self._paths(own) as (path, particle):
            code.store(code.trunc(particle, _INT), self._parent)
            with self._loop(size.steps) as back:
                step, child = self._index(size.steps - 1, (back, -1)), code.load(self._parent)
                parent = self._at("parents", (step, self._particles), code.sext(child, _LONG))
                code.store(code.load(parent), self._parent)
                self._put(code.load(parent), "lineages", (path, size.steps), step)
            last = self._get("lineages", (path, size.steps), size.steps - 1)
            with self._loop(size.shown) as i:
                value = self._get(
                    "states", self._place(_LONG(size.steps - 1), last), (i, size.lanes)
                )
                self._put(value, "finals", (path, size.shown), i)

    def _place(self, step: _Value, particle: _Value) -> _Value:
        """Return where in `states` a particle's first value lies after this step."""
        code, size = self._code, self._size
        lane = code.and_(particle, _LONG(size.lanes - 1))
        slot = self._index((code.and_(step, _LONG(1)), self._particles), particle, (lane, -1))
        return self._index((slot, size.shown + size.state), lane)

    def _spread(self, source: str, first: _Value, count: _Value, target: str, at: int = 0) -> None:
        """Copy each of `count` values into all the lanes of a vector."""
        lanes = self._size.lanes
        with self._loop(count) as i, self._loop(lanes) as lane:
            self._put(self._get(source, first, i), target, (i, lanes), at * lanes, lane)

    @contextmanager
    def _loop(self, count: _Value, stride: int = 1) -> Iterator[_Value]:
        code, before = self._code, self._code.block
        head, body, after = (code.append_basic_block() for _ in range(3))
        code.branch(head)
        code.position_at_end(head)
        i = code.phi(_LONG)
        i.add_incoming(_LONG(0), before)
        code.cbranch(code.icmp_signed("<", i, self._index(count)), body, after)
        code.position_at_end(body)
        yield i
        i.add_incoming(self._index(i, stride), code.block)
        code.branch(head)
        code.position_at_end(after)

    def _tiles(self) -> Any:
        return self._loop(self._particles, self._size.lanes)

    @contextmanager
    def _paths(self, own: _Value) -> Iterator[tuple[_Value, _Value]]:
        """Loop over a filter's paths, with the number of each and the particle picked for it."""
        with self._loop(self._named["paths"]) as i:
            path = self._index((own, self._named["paths"]), i)
            yield path, self._get("picks", path)

    def _index(self, *terms: _Value) -> _Value:
        """Add up the terms. One that is a pair stands for its product."""

        def value(term: _Value) -> _Value:
            if isinstance(term, tuple):
                return self._code.mul(*map(value, term))
            return _LONG(term) if isinstance(term, int) else term

        total, *others = map(value, terms)
        for other in others:
            total = self._code.add(total, other)
        return total

    def _at(self, array: str, *terms: _Value) -> _Value:
        return self._code.gep(self._named[array], [self._index(*terms)])

    def _get(self, array: str, *terms: _Value) -> _Value:
        value = self._code.load(self._at(array, *terms))
        return self._code.sext(value, _LONG) if array in _OF_INTEGERS else value

    def _put(self, value: _Value, array: str, *terms: _Value) -> None:
        self._code.store(value, self._at(array, *terms))

    def _apply(self, function: str, value: _Value) -> _Value:
        return self._code.call(
            self._module.declare_intrinsic(f"llvm.{function}", [_FLOAT]), [value]
        )
