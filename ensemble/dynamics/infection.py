"""Which flows are infections and who is infected, found by emptying and filling stocks.

A stock drives a flow if the flow is larger with it than without it. An infection is a flow on a
circle: its target fills or drives other stocks, and one of those drives the flow in turn.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.arithmetic import Value, add
from ensemble.dynamics.rates import Rates
from ensemble.language.model import Flow, Model

_TRIALS = 12
# The share of a species that is moved into a compartment, to see whether that drives a flow.
_FEW = 0.01

Edge = tuple[str, str]


class Infection(NamedTuple):
    """`infected` are the compartments and counters that can still lead to new infections.

    It is `imported` if some people are infected even when none of those hold anyone. It is
    `implicit` if a formula counts the infected as what is left of a population, as in N - S - R.
    """

    flows: tuple[Flow, ...] = ()
    infected: tuple[str, ...] = ()
    imported: bool = False
    implicit: bool = False


def reached(start: Iterable[str], edges: Iterable[Edge]) -> set[str]:
    """Return the nodes of a directed graph that can be reached from `start`, with `start`."""
    ahead, edges = list(start), set(edges)
    for name in ahead:
        ahead += {b for a, b in edges if a == name and b not in ahead}
    return set(ahead)


def species_of(model: Model, compartment: str) -> frozenset[str]:
    """The compartments that flows join to this one, such as all those of a vector."""
    edges = {(f.source, f.target) for f in model.movements if f.source and f.target}
    return frozenset(reached([compartment], edges | {(b, a) for a, b in edges}))


@np.errstate(all="ignore")
def find_infection(trials: Sequence[Rates], days: int, arrivals: bool = False) -> Infection:
    """Find the infections of a model, which `trials` give with different parameters.

    Births look like the infections of a branching process, so `arrivals` count only on request.
    """
    model, names = trials[0].model, trials[0].layout.names
    stocks = [*model.compartments, *model.counters]
    probe = _Probe(trials, days)
    flows = [f for f in model.flows if f.target and not (f.supply or f.keeps_place or f.backward)]
    read = {
        flow: [x for x in stocks if x != flow.source and x in names.roots(flow.size.names)]
        for flow in flows
        if flow.size
    }
    driven, implicit = probe.raised_by(read), {}
    for flow in read:
        drivers, without = probe.raised_at_others_cost(flow)
        if not set(drivers) <= set(driven.get(flow, [])):
            driven[flow], implicit[flow] = sorted({*driven.get(flow, []), *drivers}), without
    fed = {
        (other, name)
        for name, counter in model.counters.items()
        for other in names.roots(counter.change.names)
    }

    def edges_of(among: Iterable[Flow]) -> set[Edge]:
        edges = set()
        for flow in among:
            ends = filter(None, (flow.target, flow.name))
            edges |= {(x, end) for end in ends for x in driven.get(flow, [str(flow.source)])}
        return edges

    def moving(among: Iterable[Flow]) -> set[Edge]:
        return {(f.source, f.target) for f in among if f.source and f.target}

    # Of I * (S + R), only I drives an infection by itself.
    passable = fed | edges_of(model.flows) | moving(driven)
    spontaneous = []
    for flow, drivers in list(driven.items()):
        downstream = sorted(reached([str(flow.target)], passable).intersection(drivers))
        alone, without = (
            (downstream, implicit[flow])
            if flow in implicit
            else probe.raised_by_each_alone(flow, downstream)
        )
        spontaneous += [flow] if without else []
        if not downstream:
            del driven[flow]
        else:
            driven[flow] = alone or downstream

    def on_circles(candidates: list[Flow]) -> Infection:
        left_out = [flow for flow in driven if flow not in candidates and flow.target in people]
        edges = fed | edges_of(f for f in model.flows if f not in left_out)

        def circle(flow: Flow, edges: set[Edge]) -> set[str]:
            back = {(b, a) for a, b in edges}
            return reached([str(flow.target)], edges) & reached(driven[flow], back)

        # Progression that reinfection hastens, as in tuberculosis, also happens by itself.
        found = {
            flow: circle(flow, edges)
            or circle(flow, edges | moving(f for f in spontaneous if f.source != flow.source))
            for flow in candidates
        }
        infected = [name for name in stocks if any(name in own for own in found.values())]
        infecting = [flow for flow in found if found[flow] and flow.source not in infected]
        if not infecting:
            return Infection()
        explicit = [flow for flow in infecting if flow not in implicit]
        imported = probe.goes_on(explicit, infected) or any(map(implicit.get, infecting))
        return Infection(tuple(infecting), tuple(infected), imported, explicit != infecting)

    candidates = [flow for flow in driven if flow.source]
    people = frozenset().union(*(species_of(model, str(flow.source)) for flow in candidates))
    infection = on_circles(candidates)
    return on_circles(list(driven)) if arrivals and not infection.flows else infection


class _Probe:
    """Sizes of flows at trial states from which some stocks are emptied. The population stays."""

    def __init__(self, trials: Sequence[Rates], days: int) -> None:
        self._trials = [(rates, rates.trial_states(_TRIALS, days)) for rates in trials]

    def _sizes(self, flows: Iterable[Flow], emptied: Sequence[Sequence[str]]) -> list[np.ndarray]:
        """Return each flow's summed size, with the axes (set of emptied stocks, trial state)."""
        flows = list(flows)
        found: list[list[np.ndarray]] = [[] for _ in flows]
        for rates, full in self._trials:
            state: dict[str, Value] = dict(full)
            for name in set().union(*emptied):
                kept = [float(name not in names) for names in emptied]
                state[name] = np.multiply.outer(kept, full[name])
            moment = rates.at(state, sized_as=full)
            shape = len(emptied), _TRIALS, *rates.model.shape
            for own, flow in zip(found, flows, strict=True):
                size = np.broadcast_to(np.nan_to_num(moment.size(flow)), shape)
                own.append(size.reshape(len(emptied), _TRIALS, -1).sum(-1))
        return [np.hstack(own) for own in found]

    def raised_by(self, read: Mapping[Flow, Sequence[str]]) -> dict[Flow, list[str]]:
        """For each flow that some of the stocks which it reads make larger, those stocks."""
        stocks = sorted(set().union(*read.values()))
        flows = [flow for flow in read if read[flow]]
        sizes = self._sizes(flows, [[], *([name] for name in stocks)]) if flows else []
        found = {
            flow: [x for x in read[flow] if _is_above(size[0], size[1 + stocks.index(x)])]
            for flow, size in zip(flows, sizes, strict=True)
        }
        return {flow: drivers for flow, drivers in found.items() if drivers}

    def raised_by_each_alone(self, flow: Flow, stocks: Sequence[str]) -> tuple[list[str], bool]:
        """The stocks that raise it while the others are empty, and whether it runs with none."""
        emptied = [stocks, *([x for x in stocks if x != kept] for kept in stocks)]
        ((none, *each),) = self._sizes([flow], emptied)
        alone = [x for x, size in zip(stocks, each, strict=True) if _is_above(size, none)]
        return alone, bool(none.any())

    def raised_at_others_cost(self, flow: Flow) -> tuple[list[str], bool]:
        """The compartments that drive it by leaving fewer in others, and whether it runs with none.

        Each species is gathered in one compartment: the flow's source, or else the fullest. Then a
        few move to each other compartment in turn. Those that double the flow's size drive it.
        """
        assert flow.size
        first = self._trials[0][0]
        names = list(first.model.compartments)
        home: dict[str, str] = {}
        for species in {species_of(first.model, name) for name in names}:
            fullest = max(sorted(species), key=lambda x: (x == flow.source, first.start[x].sum()))
            home |= dict.fromkeys(species, fullest)
        if not flow.source or first.layout.names.roots_of([flow.size]).isdisjoint(home.values()):
            return [], False
        sizes = []
        for rates, full in self._trials:
            state = {**rates.start, "t": full["t"], **dict.fromkeys(names, 0.0)}
            for name in names:
                everyone = add(rates.start[x] for x in names if home[x] == home[name])
                moved = np.multiply.outer([[_FEW * (x == name)] for x in ["", *names]], everyone)
                state[name] = state[name] + moved
                state[home[name]] = state[home[name]] + rates.start[name] - moved
            shape = 1 + len(names), _TRIALS, *rates.model.shape
            size = np.broadcast_to(np.nan_to_num(rates.at(state).size(flow)), shape)
            sizes.append(size.reshape(*shape[:2], -1).sum(-1))
        none, *each = np.hstack(sizes)
        rounding = 1e-9 * np.max(each)
        drivers = [x for x, s in zip(names, each, strict=True) if (s > 2 * none + rounding).any()]
        return drivers, bool((none > rounding).any())

    def goes_on(self, flows: Iterable[Flow], emptied: Sequence[str]) -> bool:
        return any(size.any() for size in self._sizes(flows, [emptied]))


def _is_above(one: np.ndarray, other: np.ndarray) -> bool:
    return bool((one > other * (1 + 1e-9)).any())
