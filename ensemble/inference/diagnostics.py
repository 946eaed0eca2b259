"""Warns about a fit's sampling, numerics and data."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ensemble.inference.data.regions import Region
from ensemble.inference.data.seasons import seasons_of
from ensemble.inference.data.timing import alignment_of
from ensemble.inference.derived import study_in
from ensemble.inference.hierarchical.conditional_draws import COMMON_ERROR_THRESHOLD
from ensemble.inference.hierarchical.exact_draws import MAX_EXACT_GROUPS, MAX_EXACT_UNKNOWNS
from ensemble.inference.particles.results import filter_warnings
from ensemble.inference.request import FitRequest
from ensemble.inference.samplers.hamiltonian import MIN_ESS
from ensemble.inference.task import RegionFit
from ensemble.inputs.series.notes import Note, date_notes
from ensemble.language.expressions import Expression
from ensemble.language.model import care_name, occupancy_name
from ensemble.results.cautions import CAPPED, capped_rates, discontinuity_warnings
from ensemble.results.wording import counted
from ensemble.self_check.check import review
from ensemble.self_check.reruns import TrialDraws
from ensemble.study.probing import daily_values
from ensemble.study.series.alignment import aligned
from ensemble.study.study import Study

R_HAT_THRESHOLD = 1.01
MIN_ESS_PER_CHAIN = 100
# Further modes are mentioned if they have this share of the draws.
_NOTABLE_WEIGHT = 0.01
_MAX_WEIGHT_SE = 0.03
_REVIEWED_DRAWS = 32
_REGIONS_NAMED = 5


def in_regions(names: Sequence[str] | np.ndarray) -> str:
    """Lists a few regions in brackets for a message. A lone unnamed region gives ""."""
    if list(names) == [""]:
        return ""
    more = f" and {len(names) - _REGIONS_NAMED} more" if len(names) > _REGIONS_NAMED else ""
    return f" ({', '.join(names[:_REGIONS_NAMED])}{more})"


def sampling_warnings(datasets: Mapping[str, xr.Dataset]) -> Iterator[str]:
    """Tells of several modes, and warns if the draws may not be the posterior.

    It reads "posterior" and "sample_stats", and after NUTS the "summary".
    """
    stats = datasets["sample_stats"]
    if "mode" in stats:
        yield from _mode_warnings(datasets["posterior"], stats)
    if "filter" in datasets:
        draws = stats.sizes["chain"] * stats.sizes["draw"]
        for finding, region, mend in filter_warnings(datasets["filter"], draws):
            yield f"{finding}{in_regions([region])}. {mend}"
    if "ess" in stats or "stationary" in stats:
        yield from _correction_warnings(stats)
    elif datasets["posterior"]:
        yield from _chain_warnings(datasets["summary"], stats)


def _mode_warnings(posterior: xr.Dataset, stats: xr.Dataset) -> Iterator[str]:
    """Gives the weights of one region's modes, and the unknown that best tells them apart."""
    names, labels = stats["region"].values, stats["mode"].values.reshape(-1, stats.sizes["region"])
    several = (labels > 0).mean(0) >= _NOTABLE_WEIGHT
    if not several.any():
        return
    first = several.argmax()
    members = [labels[:, first] == mode for mode in np.unique(labels[:, first])]
    unknowns = {
        str(name): draws.isel(region=first).values.ravel()
        for name, draws in posterior.data_vars.items()
        if draws.ndim == stats["mode"].ndim
    }
    name = min(
        unknowns, key=lambda n: sum(unknowns[n][m].var() for m in members) / unknowns[n].var()
    )
    modes = ", ".join(
        f"{100 * m.mean():.2g}% near {np.median(unknowns[name][m]):.3g}" for m in members
    )
    where = f" in {names[first]}" * bool(several.sum() > 1)
    error = stats["mode_weight_se"].values.max()
    rough = f' The weights are rough, with a standard error of up to {error:.0%}: raise "draws".'
    yield (
        f"The posterior has several modes{in_regions(names[several])}. The draws of {name}{where} "
        f"are {modes}. All are kept, so a mean may lie where no draw does. More data, or a prior "
        f"that rules a mode out, would decide between them.{rough * bool(error > _MAX_WEIGHT_SE)}"
    )


def _correction_warnings(stats: xr.Dataset) -> Iterator[str]:
    """Warns where the method laplace could not correct its approximation."""
    names, joint = stats["region"].values, "settled" in stats
    if joint and not stats["settled"].all():
        yield (
            "The search for the joint fit did not settle, so its values may be off. Narrower "
            "priors, or fewer learned sds, often help."
        )
    if "stationary" in stats:
        yield from _large_joint_warnings(stats)
    elif (poor := ~((ess := stats["ess"].min(["chain", "draw"]).values) >= MIN_ESS)).any():
        where, mend = in_regions(names[poor]), 'use "method: nuts"'
        if joint:
            where, mend = "", "narrow the priors of unknowns that trade off"
        yield (
            f"The posterior is far from normal{where}, and the chains that correct for that mixed "
            f"slowly: the draws are worth as few as {ess.min():.0f} independent ones, so intervals "
            f'are rough. Raise "draws", or {mend}.'
        )


def _large_joint_warnings(stats: xr.Dataset) -> Iterator[str]:
    if (poor := ~stats["stationary"].values[0, 0]).any():
        yield (
            f"The posterior is far from normal{in_regions(stats['region'].values[poor])}, and the "
            "draws were still drifting when their correction stopped, so intervals are rough. "
            "Narrow the priors of unknowns that trade off, or fix one of them."
        )
    if (error := stats["common_error"].values.max()) > COMMON_ERROR_THRESHOLD:
        yield (
            "What the regions have in common is far from normal: its draws stray from the "
            f"posterior by about {error:.1f} sds, so intervals are rough. Fix one of the shared or "
            "pooled unknowns that trade off, or fit fewer regions: a fit of up to "
            f"{MAX_EXACT_GROUPS} regions and seasons and {MAX_EXACT_UNKNOWNS} unknowns is exact."
        )


def _chain_warnings(summary: xr.Dataset, stats: xr.Dataset) -> Iterator[str]:
    """Warns of R-hat, ESS and divergences, by the limits of Vehtari et al. (2021)."""
    names = summary["region"].values

    def worst(statistics: list[str], within_modes: str, extreme: str) -> np.ndarray:
        each = [v.sel(statistic=statistics) for v in summary.data_vars.values()]
        overall, of_modes = (
            [getattr(v, extreme)([d for d in v.dims if d != "region"]).values for v in arrays]
            for arrays in (each, [stats[within_modes]] if within_modes in stats else each[:1])
        )
        found = getattr(np, extreme)(overall, axis=0)
        return np.where(np.isnan(of_modes[0]), found, getattr(np, extreme)([found, *of_modes], 0))

    longer = '"warmup" and "draws"' if "diverging" in stats else '"particles" or "draws"'
    r_hat = worst(["r_hat"], "mode_r_hat", "max")
    ess = worst(["ess_bulk", "ess_tail"], "mode_ess", "min")
    if (poor := ~(r_hat <= R_HAT_THRESHOLD)).any():
        yield (
            f"The chains disagree{in_regions(names[poor])}: R-hat reaches {r_hat.max():.3f}, and "
            f"should be under {R_HAT_THRESHOLD}. Raise {longer}, or narrow the priors."
        )
    if (poor := ess < MIN_ESS_PER_CHAIN * stats.sizes["chain"]).any():
        yield (
            f"The draws are worth as few as {ess.min():.0f} independent "
            f"ones{in_regions(names[poor])}, "
            'so the ends of intervals are rough. Raise "draws".'
        )
    if (
        "diverging" in stats
        and (divergent := stats["diverging"].sum(["chain", "draw"]).values).any()
    ):
        yield (
            f"{divergent.sum():,} draws diverged{in_regions(names[divergent > 0])}: the sampler "
            "may have missed part of the posterior. Narrower priors often help."
        )


def model_warnings(study: Study, request: FitRequest, region: Region, fit: RegionFit) -> list[str]:
    """Runs the self-check's twins and ledger on a few of one region's posterior draws."""
    baseline, draws = study.scenarios[0], request.chains * request.draws_per_chain
    rows = np.linspace(0, draws - 1, min(draws, _REVIEWED_DRAWS)).astype(int)
    values = {u.name: np.ravel(fit.posterior[u.name])[rows] for u in baseline.unknowns}
    days = max(1, region.last_day + request.days_ahead)
    fitted = replace(study_in(study, region), days=days, record_every_days=1)
    return review(fitted, [*request.outputs, *study.outputs], TrialDraws(values, len(rows)))


def numerical_warnings(
    study: Study, regions: Sequence[Region], results: Sequence[RegionFit]
) -> Iterator[str]:
    """Warns of integration error, of capped rates, and of jumps that gradients cannot see."""
    names = np.array([region.name for region in regions])
    if inexact := [i for i, result in enumerate(results) if result.step_warning]:
        worst = max(inexact, key=lambda i: results[i].numerical_error)
        cause, _, mend = results[worst].step_warning.partition(". ")
        yield f"{cause}{in_regions(names[inexact])}. {mend}".replace("..", ".").strip()
    peak_outflow = np.array([result.peak_outflow for result in results])
    if (capped := peak_outflow > CAPPED).any() and study.model.integrator != "rk4":
        draws = counted(int(capped.sum()), "draw") + in_regions(names[capped.any(1)])
        yield capped_rates(study, draws, peak_outflow[capped].max())
    if not study.layout.stochastic:
        yield from discontinuity_warnings(study, study.scenarios[0], "The fit")


def data_warnings(study: Study, request: FitRequest, regions: Sequence[Region]) -> Iterator[str]:
    """Turns the regions' notes into warnings, merging those that differ only in dates or labels."""
    alike: dict[Note, tuple[set[str], dict[str, None]]] = {}
    for region in regions:
        failure = [f"no fit, because {region.failure}"] if region.failure else []
        texts = [*failure, *_over_capacity(study, request, region)]
        for note in [*map(Note, texts), *region.notes, *fractions(request, region)]:
            items, names = alike.setdefault(note._replace(items=()), (set(), {}))
            items.update(note.items)
            names[region.name] = None
    for note, (items, names) in alike.items():
        text = str(note._replace(items=tuple(sorted(items))))
        # A note may begin with a column's name, which keeps its spelling.
        if text.partition(": ")[0] not in request.section.observe:
            text = text[0].upper() + text[1:]
        yield f"{text}{in_regions(list(names))}."


def fractions(request: FitRequest, region: Region) -> Iterator[Note]:
    """Notes published values that are not whole, under errors that are meant for counts."""
    for column, reports in region.reports.items():
        errors = request.section.observe[column].errors
        # Parts that add up to a whole number may miss it by rounding.
        broken = np.abs(reports.value - np.round(reports.value)) > 1e-6
        if errors not in ("normal", "lognormal"):
            yield from date_notes(
                column,
                f'"{column}" is not a whole number on ',
                region.date_of(reports.end[broken]),
                f", but {errors} errors are for counts, so the intervals may be far off. For rates "
                'or averages, set "errors: lognormal". Or give the counts themselves',
            )


def _over_capacity(study: Study, request: FitRequest, region: Region) -> Iterator[str]:
    """Warns if an observed occupancy is above the model's capacity."""
    capacity = study.model.capacity
    pool_of: Mapping[str, str] = {
        **{care_name(who, pool): pool for who, pool in capacity.claims},
        **{occupancy_name(pool): pool for pool in capacity.pools},
    }

    def exceeds(group: Region, column: str, size: Expression) -> bool:
        own = group.reports[column].only(group.reports[column].end <= group.last_day)
        seen = aligned(study, alignment_of(study, group))
        return bool(
            (own.value > daily_values(seen, 0, size, own.end, 0.999, group.constants)).any()
        )

    for column in region.reports:
        entry = request.section.observe[column]
        if entry.output in pool_of and entry.values == "levels":
            size, groups = (
                capacity.pools[pool_of[entry.output]],
                seasons_of(region, request.section.seasons),
            )
            if any(exceeds(group, column, size) for group in groups):
                yield (
                    f'The data contradict the capacity: "{column}" is above the beds that the '
                    f'model has in "{pool_of[entry.output]}". Raise {size.text}, or add the surge '
                    "as an intervention"
                )
