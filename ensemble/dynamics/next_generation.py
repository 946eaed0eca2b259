"""The next-generation matrix and the growth rate, from a model's derivatives without infection.

Near that state the model is linear (Diekmann, Heesterbeek and Roberts 2010). Let everything grow
as exp(r t), and let u be the inflows into the infected stocks. Then z = G(r) u gives their
contents x and those whose stay ends, y. New inflows are u = F z + T z, where F holds the
infections and T all else. So

    R(r) = spectral radius of F G(r) (I - T G(r))^-1,    R0 = R(0),    R(growth rate) = 1.

Within one stock, Q holds the rates at which people leave early or change their stratum. Those who
enter s stages from the end, with the share e_s, pass each stage by a matrix M:

    y = sum_s M^s e_s u,    x = (r - Q)^-1 (u - y)

    M = (r + L - Q)^-1 L in a chain whose stages empty at the rate L
    M = exp((Q - r) h) in a queue with a step of h days

In Euler steps, (exp(r h) - 1) / h stands for r, and M = (I + Q h) exp(-r h) in a queue.
Exponential transition probabilities scale Q and L down to what a step takes.
"""

import math
from collections.abc import Iterator

import numpy as np

from ensemble.dynamics import eigenvalues, flows, routes
from ensemble.dynamics.arithmetic import Value, add, divide, sum_over
from ensemble.dynamics.chance import Deterministic
from ensemble.dynamics.infection import Infection, species_of
from ensemble.dynamics.rates import NUDGE, Moment, Rates, Values, slope
from ensemble.language.expressions import mean_days_name
from ensemble.language.model import Flow

#: The matrices are dense, so there may be this many infected stocks times strata.
MAX_INFECTED = 3000
# The share of each stratum that is taken to be infected, so that shares among them are defined.
_TRACE = 1e-20
# A trace must outlast the rounding of a difference such as N - S - R.
_IMPLICIT_TRACE = 1e-10
# Stands for r = 0, which would leave nothing to invert where nobody leaves early.
_NO_GROWTH = 1e-9
_VALUES_AT_ONCE = 2**17
_MOST_DIRECT, _SPARSE = 200, 0.02


def infected_values(rates: Rates, infection: Infection) -> int:
    return sum(math.prod(rates.shape_of(name)) for name in infection.infected)


def trace_of(infection: Infection) -> float:
    return _IMPLICIT_TRACE if infection.implicit else _TRACE


def with_cases(
    rates: Rates, infection: Infection, state: Values, cases: Values, conserving: bool = False
) -> dict[str, Value]:
    """The state with these contents of infected stocks.

    If `conserving`, or if the infection is implicit, the susceptible make up the difference.
    """
    model, changed = rates.model, {**state, **cases}
    for name in cases if conserving or infection.implicit else ():
        own = [flow for flow in infection.flows if flow.source in species_of(model, name)]
        sources = {str(flow.source) for flow in own}
        axes = sorted({model.axis_of(flow.move.over) for flow in own if flow.move})
        susceptible = sum_over(add(state[source] for source in sources), model.shape, axes)
        evenly = divide(1.0, sum_over(float(len(sources)), model.shape, axes))
        for source in sources:
            share = np.where(susceptible > 0, divide(state[source], susceptible), evenly)
            more = sum_over(cases[name] - state[name], model.shape, axes)
            changed[source] = changed[source] - share * more
    return changed


def with_trace(rates: Rates, infection: Infection, state: Values, trace: Value) -> dict[str, Value]:
    """A state without infection, with this share of each stratum in every infected stock."""
    everyone = add(state[name] for name in rates.model.compartments)
    scale = {
        name: np.mean(everyone) * np.ones(rates.shape_of(name)) for name in rates.model.counters
    }
    cases = {name: trace * scale.get(name, everyone) for name in infection.infected}
    return with_cases(rates, infection, state, cases)


class NextGeneration:
    """The linear model around `state`, in which nobody is infected."""

    def __init__(self, rates: Rates, infection: Infection, state: Values) -> None:
        self._rates, self._model, self._infected = rates, rates.model, infection.infected
        self._infection = infection
        self._state = with_trace(rates, infection, state, trace_of(infection))
        self._moment = rates.at(self._state)
        self._at_risk = self._moment.at_risk()
        # Births of the infected are new infections too. Germs that are shed are not.
        hosts = frozenset().union(
            *(species_of(self._model, str(f.target)) for f in infection.flows)
        )
        born = [f for f in self._model.flows if not f.source and f.target in hosts]
        self._infecting = {*infection.flows, *born}
        self._flows = [flow for flow in self._model.flows if not self._is_fixed_number(flow)]

        dwelling = [name for name in self._infected if name in self._model.dwells]
        self._contents = self._positions(self._infected, 0)
        self._size = infected_values(rates, infection)
        self._leavers = self._positions(dwelling, self._size)
        self._columns = self._size + len(dwelling) * math.prod(self._model.shape)
        blocks = np.array_split(
            np.arange(self._columns),
            math.ceil(self._columns * math.prod(self._model.shape) / _VALUES_AT_ONCE),
        )
        new, onward, staying = map(np.hstack, zip(*map(self._slopes, blocks), strict=True))
        self._within = {name: staying[at, at].copy() for name, at in self._contents.items()}
        for at in self._contents.values():
            staying[at, at] = 0.0
        #: The infected stocks and strata that infections enter.
        self._entered = np.flatnonzero(new.any(1))
        self._new, self._onward = new[self._entered], onward + staying

    def _positions(self, names: list[str] | tuple[str, ...], first: int) -> dict[str, slice]:
        sizes = (math.prod(self._rates.shape_of(name)) for name in names)
        return {n: slice(first, first := first + k) for n, k in zip(names, sizes, strict=True)}

    def _is_fixed_number(self, flow: Flow) -> bool:
        """Whether a flow takes a set number of the infected, as tests do, and so has no rate."""
        if not (flow.asked and flow.source in self._infected):
            return False
        return bool(np.sum(self._moment.people[flow]) > 1e6 * np.sum(self._state[flow.source]))

    def _slopes(self, columns: np.ndarray) -> tuple[np.ndarray, ...]:
        """These columns of F, of T, and of the changes among those who are within a stay."""
        rates, model = self._rates, self._model
        nudges = 1j * NUDGE * (columns[:, None] == np.arange(self._columns))

        def nudged(places: dict[str, slice]) -> dict[str, Value]:
            return {
                name: self._state[name] + nudges[:, at].reshape(-1, *rates.shape_of(name))
                for name, at in places.items()
            }

        state = with_cases(rates, self._infection, self._state, nudged(self._contents))
        moment = rates.at(state, nudged(self._leavers), at_risk=self._at_risk)
        found = np.zeros((3, self._size, len(columns)))
        for name, at in self._contents.items():
            shape = len(columns), *rates.shape_of(name)
            changes = (
                [(2, moment.scope.value(model.counters[name].change))]
                if name in model.counters
                else self._changes(moment, name)
            )
            for kind, people in changes:
                found[kind, at] += np.broadcast_to(slope(people), shape).reshape(len(columns), -1).T
        return tuple(found)

    def _changes(self, moment: Moment, name: str) -> Iterator[tuple[int, Value]]:
        for flow in self._flows:
            if flow.source == name and not flow.ends_dwell:
                yield 2, -moment.people[flow]
            if flow.target == name:
                arriving = routes.carried(self._model, flow, moment.people[flow], Deterministic())
                yield 0 if flow in self._infecting else 2 if flow.keeps_place else 1, arriving

    def _stay(self, name: str, growth: float) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that give x and y of one stock. Where nobody moves, each stratum has one."""
        model, scope, within = self._model, self._moment.scope, self._within[name]
        moves = np.count_nonzero(within) > np.count_nonzero(within.diagonal())
        q = within[None] if moves else within.diagonal().reshape(-1, 1, 1)
        unit, step, euler = (
            np.eye(q.shape[-1]),
            1 / model.steps_per_day,
            model.integrator == "euler",
        )
        r = math.expm1(growth * step) / step if euler else growth

        def by_column(value: Value) -> np.ndarray:
            return np.broadcast_to(value, model.shape).reshape(len(q), 1, -1)

        ending = np.zeros_like(q)
        if dwell := model.dwells.get(name):
            if dwell.kind == "erlang":
                order = scope.value(dwell.arguments["order"]) * self._at_risk.get(name, 1.0)
                emptying = unit * by_column(order / scope[mean_days_name(name)])
                passing = emptying @ np.linalg.inv(r * unit + emptying - q)
            elif euler:
                passing = (unit + q * step) * math.exp(-growth * step)
            else:
                small = (q - r * unit) * step / 1024
                # The exponential less the unit matrix, by doubling, so that no digits cancel.
                passing = small + small @ small / 2
                for _ in range(10):
                    passing = 2 * passing + passing @ passing
                passing = unit + passing
            for entering in flows.entry_shares(scope, name)[::-1]:
                ending = passing @ (ending + unit * by_column(entering))
        return np.linalg.solve(r * unit - q, unit - ending), ending

    def matrix(self, growth: float = _NO_GROWTH) -> np.ndarray:
        """Return the next-generation matrix, discounted at this growth rate."""
        new, onward = np.zeros((len(self._new), self._size)), np.zeros((self._size, self._size))
        for name, at in self._contents.items():
            for stay, own in zip(
                self._stay(name, growth), (at, self._leavers.get(name)), strict=True
            ):
                for result, slopes in ((new, self._new), (onward, self._onward)) if own else ():
                    part = slopes[:, own]
                    result[:, at] += part @ stay[0] if len(stay) == 1 else part * stay.ravel()
        if self._size > _MOST_DIRECT and np.count_nonzero(onward) < _SPARSE * onward.size:
            from scipy import sparse

            # Unless people can return to a stock, (I - T)^-1 = I + T + T^2 + ... soon ends.
            passing = sparse.csc_array(onward)
            reached = term = sparse.csc_array(sparse.identity(self._size))[:, self._entered]
            for _ in self._infected:
                if not (term := passing @ term).count_nonzero():
                    return np.asarray(new @ reached)
                reached = reached + term
        unit = np.eye(self._size)
        return new @ np.linalg.solve(unit - onward, unit[:, self._entered])

    def reproduction_number(self, growth: float = _NO_GROWTH) -> float:
        """Return R(growth). It is infinite where the infected fade more slowly than that."""
        try:
            matrix = self.matrix(growth)
        except np.linalg.LinAlgError:
            return math.inf
        if not matrix.any():
            return 0.0
        if not matrix.min() > -1e-3 * matrix.max() > -1e3:
            return math.inf
        if len(matrix) <= _MOST_DIRECT:
            return float(eigenvalues.largest(matrix))
        from scipy.sparse.linalg import eigs

        return float(abs(eigs(matrix, 1, v0=np.ones(len(matrix)), tol=1e-8)[0][0]))

    def growth_rate(self, reproduction_number: float) -> float:
        """The root of log R(r), by secants within a bracket. NaN if the search finds none."""
        if not reproduction_number:
            return math.nan
        before, at_before = 0.0, math.log(reproduction_number)
        low, high = (0.0, math.inf) if at_before > 0 else (-math.inf, 0.0)
        r = 0.1 * min(max(at_before, -0.1), 1.0)
        for _ in range(60):
            value = float(np.log(self.reproduction_number(r))) if r else at_before
            if abs(value) < 1e-6:
                return r
            low, high = (r, high) if value > 0 else (low, r)
            guess = r - value * np.divide(r - before, value - at_before)
            before, at_before = r, value
            r = (
                guess
                if low < guess < high
                else (low + high) / 2
                if high - low < math.inf
                else 2 * r
            )
            if abs(r) > 500:
                break
        return math.nan

    def alternates(self) -> bool:
        """Whether infection passes between two species in turn, and within neither."""
        stocks = [name for name, at in self._contents.items() for _ in range(at.start, at.stop)]
        species = {name: min(species_of(self._model, name)) for name in self._infected}
        own = np.array([species[stocks[i]] for i in self._entered])
        return len(set(own)) == 2 and not self.matrix()[own[:, None] == own].round(6).any()
