"""Builds the estimator of a named method for each scenario of a study."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ensemble.execution.differentiator import Differentiator
from ensemble.execution.simulator import Simulator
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
)
from ensemble.sensitivity_analysis.targets import TargetGroup, target_groups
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
) -> tuple[Simulator | Differentiator, list[tuple[TargetGroup, Method]]]:
    """Return the shared simulator, and an estimator for each group with something to vary."""
    study, targets = checked.study, request.targets_of(name)
    groups = list(target_groups(study, targets))
    rounding = _EPSILONS * float(np.finfo(checked.compute.dtype).eps)
    simulator: Simulator | Differentiator
    if name in DERIVATIVE_METHODS:
        fixed = _fixed_parameters(study) if name == "elasticity" else {}
        tangents = TargetDerivatives(checked, targets, set().union(*fixed.values()))
        draws, simulator = Draws(study), tangents.differentiator
        methods = [
            _derivative_method(tangents, draws, name, g, fixed.get(g.scenario, []), rounding)
            for g in groups
        ]
    else:
        function = TargetFunction(checked, targets)
        simulator = function.simulator
        methods = [_sampling_method(function, request, name, g, rounding) for g in groups]
    return simulator, [(g, method) for g, method in zip(groups, methods, strict=True) if method]


def _sampling_method(
    function: TargetFunction,
    request: SensitivityRequest,
    name: str,
    group: TargetGroup,
    rounding: float,
) -> Method | None:
    study = function.study
    if not (names := list(group.unknowns)):
        return None
    rows, seed = group.unknowns.values(), study.seed

    def evaluate(unit: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return function.at_values(group, group.values_at(study, unit), noise)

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
            # Of a row's two priors, the one that cuts off more of its tails sets the levels.
            grids = [max(map(_morris_grid, unknowns), key=min) for unknowns in rows]
            return Morris(evaluate, names, sampler(2), seed, grids)
        case "shapley":
            return shapley.Shapley(
                evaluate,
                names,
                sampler(3),
                seed,
                _copula(study, [row[0] for row in rows]),
                rounding,
            )
    return Prcc(functools.partial(function.sample, group, Draws(study)), names, seed)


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
    group: TargetGroup,
    fixed: Sequence[str],
    rounding: float,
) -> Method | None:
    """Build a derivative-based method, over the unknowns in which the model is continuous."""
    study = tangents.study
    stepped = {n for n, parameter in study.model.parameters.items() if parameter.whole}
    smooth = {
        row: unknowns[0]
        for row, unknowns in group.unknowns.items()
        if not any(x.distribution and x.distribution.discrete for x in unknowns)
        and unknowns[0].factor.partition("[")[0] not in stepped
        and not _TIMING & set(unknowns[0].factor.split(".")[1:])
    }
    if not (names := [*smooth, *(n for n in fixed if n not in group.unknowns)]):
        return None

    def differentiate(chunk: range) -> Derivatives:
        return tangents.slopes(group, draws(chunk), len(chunk), names)

    if name == "elasticity":
        return Elasticity(differentiate, names, study.seed)
    distributions = [unknown.distribution for unknown in smooth.values() if unknown.distribution]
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
