"""Each method, set up for each scenario of a study."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ensemble.execution.self_check import Checked
from ensemble.execution.simulator import Simulator
from ensemble.results.measurement import Variable
from ensemble.sensitivity_analysis import shapley
from ensemble.sensitivity_analysis.derivatives import DerivativeBound, Elasticity, Slopes
from ensemble.sensitivity_analysis.estimation import Method
from ensemble.sensitivity_analysis.experiment import Experiment, Tangents, values_at
from ensemble.sensitivity_analysis.morris import LEVELS, Morris
from ensemble.sensitivity_analysis.prcc import Prcc
from ensemble.sensitivity_analysis.request import DIFFERENTIATING, Request
from ensemble.sensitivity_analysis.sobol import Sobol
from ensemble.study.distributions.distribution import MAX_CHOICES
from ensemble.study.distributions.sampling import EDGE, Sampler
from ensemble.study.draws import Draws
from ensemble.study.series import series_of
from ensemble.study.study import Study, Unknown

MOST_DOUBLED_DRAWS = 2**20
# An intervention may start and end on a whole step, and a trigger acts on a whole day.
_TIMING = {"from_day", "until_day", "for_days", "above", "off_below"}
_MORRIS_TAIL = 0.025
# A target that varies by less than this many roundings is constant.
_ROUNDINGS = 30


def set_up(checked: Checked, request: Request, name: str) -> tuple[Simulator, dict[int, Method]]:
    """The method for each scenario that has something to vary, and the simulator they share."""
    study = checked.study
    targets, scenarios = request.targets_of(name), range(len(study.scenarios))
    rounding = _ROUNDINGS * float(np.finfo(checked.compute.dtype).eps)
    methods: dict[int, Method | None]
    if name in DIFFERENTIATING:
        fixed = _fixed_parameters(study) if name == "elasticity" else {}
        tangents = Tangents(checked, targets, set().union(*fixed.values()))
        draws, simulator = Draws(study), tangents.simulator
        methods = {
            i: _differentiating(tangents, draws, name, i, fixed.get(i, []), rounding)
            for i in scenarios
        }
    else:
        series = [Variable(output, output) for output in request.daily if name == "sobol"]
        experiment = Experiment(checked, targets, series)
        simulator = experiment.simulator
        methods = {i: _sampling(experiment, request, name, i, rounding) for i in scenarios}
    return simulator, {i: method for i, method in methods.items() if method}


def sample(
    experiment: Experiment, draws: Draws, scenario: int, chunk: range
) -> tuple[np.ndarray, np.ndarray]:
    """The study's own draws: the scenario's unknowns, and its targets."""
    values, unknowns = draws(chunk), experiment.study.scenarios[scenario].unknowns
    targets = experiment.at_values(scenario, values, np.arange(chunk.start, chunk.stop))
    return np.array([values[unknown.name] for unknown in unknowns]), targets


def _sampling(
    experiment: Experiment, request: Request, name: str, scenario: int, rounding: float
) -> Method | None:
    study = experiment.study
    if not (unknowns := study.scenarios[scenario].unknowns):
        return None
    names, seed = [unknown.factor for unknown in unknowns], study.seed

    def evaluate(unit: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return experiment.at_values(scenario, values_at(study, unknowns, unit), noise)

    def sampler(dimensions_each: int) -> Sampler:
        most = max(request.draws, MOST_DOUBLED_DRAWS if request.interval_width else 1)
        return Sampler(
            "random" if study.sampling == "random" else "sobol",
            dimensions_each * len(names),
            most,
            seed,
        )

    match name:
        case "sobol":
            groups = {
                g: [i for i, n in enumerate(names) if n in of] for g, of in request.groups.items()
            }
            return Sobol(evaluate, names, sampler(2), seed, groups, request.second_order, rounding)
        case "morris":
            return Morris(evaluate, names, sampler(2), seed, [*map(_morris_grid, unknowns)])
        case "shapley":
            return shapley.Shapley(
                evaluate, names, sampler(3), seed, _copula(study, unknowns), rounding
            )
    return Prcc(functools.partial(sample, experiment, Draws(study), scenario), names, seed)


def _morris_grid(unknown: Unknown) -> np.ndarray:
    """A discrete prior has a level for each of its values."""
    prior = unknown.distribution
    assert prior
    if prior.discrete and (count := prior.high - prior.low + 1) > 1:
        if prior.kind == "choice":
            weights = np.array(prior.arguments[len(prior.arguments) // 2 :])
            return (np.cumsum(weights) - weights / 2)[weights > 0]
        if count <= MAX_CHOICES:
            return (np.arange(count) + 0.5) / count
    tail = EDGE if prior.discrete or prior.kind in ("uniform", "loguniform") else _MORRIS_TAIL
    return tail + (1 - 2 * tail) * np.arange(LEVELS) / (LEVELS - 1)


def _copula(study: Study, unknowns: Sequence[Unknown]) -> np.ndarray:
    stated = study.correlation([unknown.factor for unknown in unknowns])
    correlation = np.eye(len(unknowns)) if stated is None else stated
    if given := [i for i, unknown in enumerate(unknowns) if not unknown.distribution]:
        values = np.array([study.given[unknowns[i].name][: study.draws] for i in given])
        correlation[np.ix_(given, given)] = shapley.fitted_copula(values)
    return correlation


def _differentiating(
    tangents: Tangents,
    draws: Draws,
    name: str,
    scenario: int,
    fixed: Sequence[str],
    rounding: float,
) -> Method | None:
    study = tangents.study
    stepped = {n for n, parameter in study.model.parameters.items() if parameter.whole}
    smooth = [
        unknown
        for unknown in study.scenarios[scenario].unknowns
        if not (unknown.distribution and unknown.distribution.discrete)
        and unknown.factor.partition("[")[0] not in stepped
        and not _TIMING & set(unknown.factor.split(".")[1:])
    ]
    along, names = [*(u.name for u in smooth), *fixed], [*(u.factor for u in smooth), *fixed]
    if not names:
        return None

    def differentiate(chunk: range) -> Slopes:
        return tangents.slopes(scenario, draws(chunk), len(chunk), along)

    if name == "elasticity":
        return Elasticity(differentiate, names, study.seed)
    distributions = [unknown.distribution for unknown in smooth if unknown.distribution]
    return DerivativeBound(differentiate, names, study.seed, distributions, rounding)


def _fixed_parameters(study: Study) -> dict[int, list[str]]:
    """For each scenario, the finite single numbers that can be nudged, such as the beds."""
    model = study.model
    shaping = study.layout.names.roots_of(
        e for dwell in model.dwells.values() for e in dwell.shaping
    )
    single = [n for n, p in model.parameters.items() if not (p.by or p.whole or n in shaping)]
    return {
        i: [
            n
            for n in single
            if isinstance(x := scenario.parameters[n].item(), float)
            and math.isfinite(x)
            and not series_of(x)
        ]
        for i, scenario in enumerate(study.scenarios)
    }
