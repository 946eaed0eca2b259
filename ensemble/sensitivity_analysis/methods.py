"""Builds the estimator of a named method for each scenario of a study."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ensemble.execution.differentiator import Differentiator
from ensemble.execution.simulator import Simulator
from ensemble.results.measurement import Variable
from ensemble.self_check.check import CheckedStudy
from ensemble.sensitivity_analysis import shapley
from ensemble.sensitivity_analysis.derivatives import DerivativeBound, Derivatives, Elasticity
from ensemble.sensitivity_analysis.estimation import Method
from ensemble.sensitivity_analysis.morris import LEVELS, Morris
from ensemble.sensitivity_analysis.prcc import Prcc
from ensemble.sensitivity_analysis.request import DERIVATIVE_METHODS, SensitivityRequest
from ensemble.sensitivity_analysis.sobol import Sobol
from ensemble.sensitivity_analysis.target_function import (
    TargetDerivatives,
    TargetFunction,
    values_at,
)
from ensemble.study.distributions.distribution import MAX_CHOICES
from ensemble.study.distributions.sampling import EDGE, Sampler
from ensemble.study.draws import Draws
from ensemble.study.series.daily import series_of
from ensemble.study.study import Study, Unknown

DOUBLING_LIMIT = 2**20
# An intervention may start and end on a whole step, and a trigger acts on a whole day.
_TIMING = {"from_day", "until_day", "for_days", "above", "off_below"}
_MORRIS_TAIL = 0.025
# A target whose relative variation is below this many machine epsilons counts as constant.
_EPSILONS = 30


def build_methods(
    checked: CheckedStudy, request: SensitivityRequest, name: str
) -> tuple[Simulator | Differentiator, dict[int, Method]]:
    """Return the shared simulator, and an estimator for each scenario with something to vary."""
    study = checked.study
    targets, scenarios = request.targets_of(name), range(len(study.scenarios))
    rounding = _EPSILONS * float(np.finfo(checked.compute.dtype).eps)
    methods: dict[int, Method | None]
    simulator: Simulator | Differentiator
    if name in DERIVATIVE_METHODS:
        fixed = _fixed_parameters(study) if name == "elasticity" else {}
        tangents = TargetDerivatives(checked, targets, set().union(*fixed.values()))
        draws, simulator = Draws(study), tangents.differentiator
        methods = {
            i: _derivative_method(tangents, draws, name, i, fixed.get(i, []), rounding)
            for i in scenarios
        }
    else:
        series = [Variable(output, output) for output in request.daily if name == "sobol"]
        function = TargetFunction(checked, targets, series)
        simulator = function.simulator
        methods = {i: _sampling_method(function, request, name, i, rounding) for i in scenarios}
    return simulator, {i: method for i, method in methods.items() if method}


def sample(
    function: TargetFunction, draws: Draws, scenario: int, chunk: range
) -> tuple[np.ndarray, np.ndarray]:
    """Run a chunk of the study's own draws. Return the unknowns and the targets, as (row, draw)."""
    values, unknowns = draws(chunk), function.study.scenarios[scenario].unknowns
    targets = function.at_values(scenario, values, np.arange(chunk.start, chunk.stop))
    return np.array([values[unknown.name] for unknown in unknowns]), targets


def _sampling_method(
    function: TargetFunction, request: SensitivityRequest, name: str, scenario: int, rounding: float
) -> Method | None:
    study = function.study
    if not (unknowns := study.scenarios[scenario].unknowns):
        return None
    names, seed = [unknown.factor for unknown in unknowns], study.seed

    def evaluate(unit: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return function.at_values(scenario, values_at(study, unknowns, unit), noise)

    def sampler(dimensions_each: int) -> Sampler:
        most = max(request.draws, DOUBLING_LIMIT if request.interval_width else 1)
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
    return Prcc(functools.partial(sample, function, Draws(study), scenario), names, seed)


def _morris_grid(unknown: Unknown) -> np.ndarray:
    """Return the quantiles of an unknown's levels. A discrete prior has one for each value."""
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
    """Return the Gaussian copula's correlations: as stated, or as fitted to given draws."""
    stated_correlation = study.correlation([unknown.factor for unknown in unknowns])
    correlation = np.eye(len(unknowns)) if stated_correlation is None else stated_correlation
    if given_indices := [i for i, unknown in enumerate(unknowns) if not unknown.distribution]:
        values = np.array([study.given[unknowns[i].name][: study.draws] for i in given_indices])
        correlation[np.ix_(given_indices, given_indices)] = shapley.fitted_copula(values)
    return correlation


def _derivative_method(
    tangents: TargetDerivatives,
    draws: Draws,
    name: str,
    scenario: int,
    fixed: Sequence[str],
    rounding: float,
) -> Method | None:
    """Build a derivative-based method, over the unknowns in which the model is continuous."""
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

    def differentiate(chunk: range) -> Derivatives:
        return tangents.slopes(scenario, draws(chunk), len(chunk), along)

    if name == "elasticity":
        return Elasticity(differentiate, names, study.seed)
    distributions = [unknown.distribution for unknown in smooth if unknown.distribution]
    return DerivativeBound(differentiate, names, study.seed, distributions, rounding)


def _fixed_parameters(study: Study) -> dict[int, list[str]]:
    """Return each scenario's fixed scalars that can be differentiated, such as the beds."""
    model = study.model
    shaping = study.layout.names.roots_of(
        e for dwell in model.dwells.values() for e in dwell.structural_arguments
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
