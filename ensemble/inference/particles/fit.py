"""Fits one region of a stochastic study, and keeps what the filter says of itself."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from ensemble.dynamics.courses import Courses
from ensemble.engines.compiler.graph import UnsupportedError
from ensemble.execution.progress import checkpoint
from ensemble.inference.data.regions import Region
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.compiled import Evaluation
from ensemble.inference.density.likelihoods import draw_reports, late_errors
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.particles.likelihood import (
    Filters,
    ParticleLikelihood,
    log_mean,
    repeated,
    whole_tiles,
)
from ensemble.inference.particles.mcmc import HOPELESS_SCATTER, ParticleMcmc, Walkers, resampled
from ensemble.inference.particles.priors import ScorePrior
from ensemble.inference.particles.state_space import StateSpaceModel
from ensemble.inference.samplers.optimiser import NoModeError
from ensemble.language.outbreak import OVER
from ensemble.study.cell_names import path_safe

MAX_COURSE_VALUES = 2**24
# The work that goes into the likelihood: where it is the main result, and beside a posterior.
_LIKELIHOOD_WORK = 4e8, 1e7
_DATES_NAMED = 3


@dataclass(frozen=True)
class FilterReport:
    """What a region's filters found, besides the posterior.

    Attributes:
        facts: Single numbers, such as "log_likelihood" at the posterior mean.
        by_step: For each step of the filter there, its "ess" and "conditional_log_likelihood".
        one_step_ahead: Each column's reports as (draw, report), predicted from the earlier ones.
        densities: The log of that prediction's density at each report.
    """

    facts: dict[str, float]
    by_step: ByName
    one_step_ahead: ByName
    densities: ByName
    courses: Courses


def fit_by_particles(
    posterior: Posterior, region: Region, random: np.random.Generator, threads: int
) -> tuple[Evaluation, ByName, FilterReport]:
    """Gives the model along each draw's hidden course, the sampler's statistics, and the report.

    Arrays of draws run through the first chain, then the second, and so on.
    """
    request, model = posterior.request, StateSpaceModel(posterior, region)
    prior, shape = ScorePrior(posterior), (request.chains, request.draws_per_chain)
    count, steps = shape[0] * shape[1], model.last_day // model.step_days + 1
    if count * steps > MAX_COURSE_VALUES:
        raise NoModeError(
            f'its courses are too long to keep. Set "draws: {MAX_COURSE_VALUES // steps}" or less'
        )
    particles = request.section.particles and whole_tiles(request.section.particles)
    own = posterior.study.model
    with ThreadPoolExecutor(threads) as pool:
        checkpoint("compiling")
        try:
            work = own.steps_per_day * int(np.prod(own.shape))
            likelihood = ParticleLikelihood(model, work, random, pool, threads)
        except UnsupportedError as why:
            raise NoModeError(f"the particle filter cannot run this model: {why}") from None
        if prior.dimensions:
            sampler = ParticleMcmc(prior, likelihood, random, particles)
            population = sampler.warm_up()
            if population is None:
                raise _impossible(model, region, likelihood.furthest)
            if sampler.scatter > HOPELESS_SCATTER and not particles:
                filters = likelihood(prior.values(population.scores[::8]), sampler.particles)
                raise _too_noisy(model, region, sampler, filters)
            drawn = sampler.sample(population, *shape)
            drawn = drawn.take(np.arange(count).reshape(shape[::-1]).T.ravel())
            checkpoint("estimating the likelihood")
            particles, centre = sampler.particles, prior.centre(drawn.scores)
            filters, used = likelihood.replicates(centre, _LIKELIHOOD_WORK[1], 4 * particles)
            # The mean may lie between two modes, or off a curved ridge, and fit worse than most
            # draws. Their estimates are too high by half their variance, since they were accepted.
            typical = np.median(drawn.log_likelihood) - sampler.scatter**2 / 2
            if is_mean_poor := log_mean(filters.log_likelihood)[0] < typical - 1:
                centre = prior.values(drawn.scores[[_log_density(prior, drawn).argmax()]])
                filters, used = likelihood.replicates(centre, _LIKELIHOOD_WORK[1], 4 * particles)
        else:
            checkpoint("filtering")
            centre = prior.values(np.zeros((1, 0)))
            filters, used = likelihood.replicates(centre, _LIKELIHOOD_WORK[0], particles, count)
            if np.isneginf(filters.log_likelihood).all():
                raise _impossible(model, region, likelihood.furthest)
            drawn, particles, is_mean_poor = _paths_of(filters, count, random), used, False
    states = drawn.finals[:, len(model.reports) :]
    courses = Courses(
        drawn.seeds,
        drawn.lineages,
        model.step_days,
        model.last_day,
        dict(zip(model.compartments, states.T.copy(), strict=True)),
    )
    values = prior.values(drawn.scores) if prior.dimensions else repeated(centre, count)
    evaluation, retraced = model.retrace(values, courses, int(random.integers(2**52)))
    estimate, error = log_mean(filters.log_likelihood)
    first_states = np.column_stack([drawn.seeds, drawn.lineages[:, min(1, steps - 1)]])
    facts = {
        "particles": particles,
        "likelihood_particles": used,
        "replicates": len(filters.seeds),
        "log_likelihood": estimate,
        "log_likelihood_se": error,
        "likelihood_at_best_draw": is_mean_poor,
        "distinct_courses": len(np.unique(first_states, axis=0)),
        "undefined_particles": likelihood.undefined,
        "strayed_courses": int((retraced != states).any(1).sum()),
    }
    if OVER in evaluation.outputs:
        facts["outbreak_over"] = evaluation.outputs[OVER][:, model.last_day].mean()
    by_step = _by_step(filters)
    predictions = _one_step_ahead(posterior, model, values, drawn, by_step, random)
    stats = {"lp": _log_density(prior, drawn).reshape(shape)}
    report = FilterReport({k: float(x) for k, x in facts.items()}, by_step, *predictions, courses)
    return evaluation, stats, report


def _log_density(prior: ScorePrior, drawn: Walkers) -> np.ndarray:
    return prior.log_density(drawn.scores) + drawn.log_likelihood


def _paths_of(filters: Filters, count: int, random: np.random.Generator) -> Walkers:
    """Draws paths from independent filters, each in proportion to its likelihood."""
    estimates, found = filters.log_likelihood, filters.found
    rows = resampled(np.exp(estimates - estimates.max()), count, random)
    paths, order = np.arange(count) % found.lineages.shape[1], random.permutation(count)
    rows, paths = rows[order], paths[order]
    chosen = (x[rows, paths] for x in found[-3:])
    return Walkers(np.zeros((count, 0)), estimates[rows], filters.seeds[rows], *chosen)


@np.errstate(all="ignore")
def _by_step(filters: Filters) -> ByName:
    """Gives each step's median ESS, and log p(y_t | y_1, ..., y_(t-1)) from all the filters."""
    gains = filters.found.gains
    so_far = np.logaddexp.reduce(gains.cumsum(1), 0) - np.log(len(gains))
    has_ended = np.isneginf(gains.cumsum(1)) & ~np.isneginf(gains)
    ess = np.ma.median(np.ma.masked_array(filters.found.ess, has_ended), 0).filled(np.nan)
    return {"ess": ess, "conditional_log_likelihood": np.diff(so_far, prepend=0)}


def _one_step_ahead(
    posterior: Posterior,
    model: StateSpaceModel,
    values: ByName,
    drawn: Walkers,
    by_step: ByName,
    random: np.random.Generator,
) -> tuple[ByName, ByName]:
    """Predicts each report from particles that have not been weighed by it."""
    reports, densities = {}, {}
    nuisance = {name: x[:, None] for name, x in values.items()}
    for i, (column, entry) in enumerate(posterior.request.section.observe.items()):
        seen, name = model.reports[column], path_safe(column)
        steps, reporting = seen.end // model.step_days, nuisance[f"{name}.reporting"]
        output = np.nan_to_num(drawn.predicted[:, steps, i])
        errors, noise = late_errors(entry, nuisance.get(f"{name}.noise", np.zeros(1)), seen)
        mean, noise, periods = output * reporting, np.asarray(noise), np.asarray(seen.periods)
        reports[column] = draw_reports(errors, random, mean, noise, periods, reporting)
        each = model.log_likelihood(column, seen, output, nuisance)
        # The filters have far more particles to see a rare report with, but all columns at once.
        densities[column] = np.fmax(
            np.logaddexp.reduce(each, 0) - np.log(len(each)),
            by_step["conditional_log_likelihood"][steps],
        )
    return reports, densities


def _impossible(model: StateSpaceModel, region: Region, step: int) -> NoModeError:
    day = step * model.step_days
    reported = " and ".join(
        f'"{column}" is {value:g}'
        for column, seen in model.reports.items()
        for value in seen.value[seen.end == day]
    )
    return NoModeError(
        f"on {region.date_of(day)}, {reported}, which no simulated outbreak could give. It is "
        "impossible under the model, or too unlikely to be found. Check that report, and that the "
        'model has someone infected by then. Or allow for imported cases, or for wider "errors"'
    )


def _too_noisy(
    model: StateSpaceModel, region: Region, sampler: ParticleMcmc, filters: Filters
) -> NoModeError:
    ess = _by_step(filters)["ess"]
    steps = np.unique(np.concatenate([seen.end for seen in model.reports.values()]))
    steps //= model.step_days
    worst = np.sort(steps[np.argsort(ess[steps])[:_DATES_NAMED]])
    return NoModeError(
        f"even with {sampler.particles:,} particles the log likelihood has a Monte Carlo sd above "
        f"{HOPELESS_SCATTER:g}, so chains would hardly move. The filter keeps the fewest particles "
        f"on {', '.join(map(str, region.date_of(worst * model.step_days)))}. If the model cannot "
        'follow the reports there, give its rates "noise", or widen the "errors". If it can, set '
        '"particles" higher, and expect a long run'
    )
