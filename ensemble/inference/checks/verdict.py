"""Puts the checks into words: a verdict for any reader, and warnings with the likely mend."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from ensemble.inference.checks.measuring import priors_of
from ensemble.inference.diagnostics import in_regions
from ensemble.inference.request import FitRequest
from ensemble.results.wording import counted, plain_number, plain_probability
from ensemble.study.cell_names import path_safe
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.study import Study

Datasets = Mapping[str, xr.Dataset]
_IN_BRIEF = {
    "impossible": "it expects none where some were reported",
    "runs": "it runs above the reports for a while, and below them at other times",
    "weekdays": "it misses a weekly rhythm in the reports",
    "uneven": "it misjudges how the scatter grows with the numbers",
    "outliers": "it cannot explain every report",
    "too_wide": "the reports scatter more than it allows",
    "too_narrow": "the reports scatter much less than it assumes",
}
# What the verdict says of faults that get no warning.
_REMARKS = {
    "slight_runs": "The fit runs above or below them for stretches, so the ranges of its "
    "estimates may be too narrow.",
    "too_narrow": "The reports are smoother than it assumes, so its ranges may be too wide.",
}


def verdict(request: FitRequest, datasets: Datasets, in_doubt: bool) -> str:
    """Says whether the fit passed its checks, for a reader who has not seen the study.

    `in_doubt` says that some other warning bears on the intervals.
    """
    checks, priors = datasets["data_checks"], datasets["prior_checks"]
    reports, regions = int(checks["reports"].sum()), checks["region"].values
    held = plain_probability(float((checks["coverage95"] * checks["reports"]).sum()) / reports)
    coverage = f"The model's 95% bands hold {held} of the {counted(reports, 'report')}."
    misfits = [*_misfits(request, checks)]
    faults = [_IN_BRIEF[fault] for _, fault, _ in misfits]
    faults += ["the data point beyond what was assumed beforehand"] * any(_faults(priors))
    if not faults:
        remarks = [text for fault, text in _REMARKS.items() if fault in checks["fault"].values]
        remarks += ["But the ranges may be off: see the warnings."] * in_doubt
        return " ".join([f"No {'serious ' * bool(remarks)}misfit was found.", coverage, *remarks])
    failing = {name for *_, own in [*misfits, *_faults(priors)] for name in own["region"].values}
    where = ""
    if len(regions) > 1:
        names = [name for name in regions if name in failing]
        where = f" in {len(names):,} of {len(regions):,} regions{in_regions(names)}"
    return (
        f"The model does not fit the data{where}: {', and '.join([*dict.fromkeys(faults)][:2])}. "
        f"{coverage} Do not rely on the estimates{' there' * bool(where)} until the warnings are "
        "dealt with."
    )


def misfit_warnings(study: Study, request: FitRequest, datasets: Datasets) -> Iterator[str]:
    """Gives a warning for each fault of each unknown and column, which names its regions.

    The figures are those of the worst region, which is named first.
    """
    known = priors_of(study, request)
    for name, fault, own in _faults(datasets["prior_checks"]):
        regions, prior = own["region"].values, known[name]
        mean = datasets["summary"][name].sel(region=regions[0], statistic="mean").item()
        side, _, kind = fault.partition("_")
        end = plain_number(prior.low if side == "lower" else prior.high, 6)
        found = (
            f"presses against the {side} bound, {end},"
            if kind == "bound"
            else f"is at {plain_number(mean)}, far in the {side} tail"
        )
        yield (
            f"Misfit: the posterior of {name}{in_regions(regions)} {found} of its prior, which is "
            f"{prior.describe()}. Widen the prior, or check the units and the fixed values that "
            f"{name} may be making up for."
        )
    for column, fault, own in _misfits(request, datasets["data_checks"]):
        cause, mend = _cause_and_mend(request, column, fault, own.isel(region=0))
        yield f'Misfit of "{column}"{in_regions(own["region"].values)}: {cause}. {mend}.'


def _faults(checks: xr.Dataset) -> Iterator[tuple[str, str, xr.Dataset]]:
    """Gives each column or unknown with each of its faults, and the checks of those regions."""
    if not checks:
        return
    dim = checks["fault"].dims[1]
    for i, name in enumerate(checks[dim].values.tolist()):
        faults = checks["fault"].values[:, i]
        for fault in [test for test in checks["test"].values.tolist() if test in faults]:
            own = checks.isel({dim: i, "region": np.flatnonzero(faults == fault)})
            yield name, fault, own.sortby(own["p_value"].sel(test=fault))


def _misfits(request: FitRequest, checks: xr.Dataset) -> Iterator[tuple[str, str, xr.Dataset]]:
    """Gives the faults that get a warning. Too little scatter has a mend only in a fixed noise."""
    for column, fault, own in _faults(checks):
        noise = request.extras.get(f"{path_safe(column)}.noise")
        if fault not in _REMARKS or (fault == "too_narrow" and isinstance(noise, int | float)):
            yield column, fault, own


def _cause_and_mend(
    request: FitRequest, column: str, fault: str, check: xr.Dataset
) -> tuple[str, str]:
    entry = request.section.observe[column]
    noise = request.extras.get(f"{path_safe(column)}.noise")
    widen = 'raise "noise", or give it a prior'
    if noise is None:
        widen = 'set "errors: negative_binomial", since the negative binomial allows overdispersion'
    elif isinstance(noise, Distribution):
        widen = 'widen the prior of "noise"'
    held, worst = plain_probability(check["coverage95"].item()), check["worst"].item()
    band = f"the 95% band holds {held} of {counted(check['reports'].item(), 'report')}"
    match fault:
        case "impossible":
            return (
                f"the model expects 0 on {worst}, where more was reported. It makes such reports "
                "impossible, so the fit cannot learn from them, and may only repeat the prior",
                f'Check that "{entry.output}" is the right output, that the model starts with some '
                'infected, and that "start_date" is early enough',
            )
        case "runs":
            mend = 'Let a parameter change over time, with "random_walk" or an intervention'
            if request.section.method == "particle_mcmc":
                mend = 'Let a rate change over time, with "noise" on its flow or an intervention'
            if request.section.random_walk:
                mend = 'Give the "random_walk" a larger "sd" or a shorter "every_days"'
            mend += ', and check "values". For a rolling sum or average, set "covers"'
            return (
                "the residuals come in runs above and below the fit (autocorrelation "
                f"{check['autocorrelation'].item():.2f}), and {band}. The model misses a turn in "
                "the data",
                mend + f". If scatter remains, {widen}" * (check["dispersion"].item() > 1.5),
            )
        case "weekdays":
            mend = 'Set "weekday_effects: true"'
            if entry.weekday_effects:
                mend = 'Add the counts up by week, with "every_days: 7"'
            return f"the residuals follow the day of the week, and {band}", mend
        case "uneven":
            others = [x for x in ("negative_binomial", "lognormal") if x != entry.errors]
            return (
                f"{entry.errors} errors cannot match the scatter of both small and large reports, "
                f"and {band}",
                f'Try "errors: {others[0]}"' + ', or "errors: normal"' * (len(others) == 1),
            )
        case "outliers":
            return (
                f"the report of {worst} is far outside what the model can give",
                f"If it is a backlog or a slip, correct it or empty its cell. Or else {widen}",
            )
        case "too_wide":
            return (
                f"the data scatter more than {entry.errors} errors allow, and {band}. So the "
                "intervals are too narrow",
                widen[0].upper() + widen[1:],
            )
    return (
        f"the data scatter only {plain_probability(check['dispersion'].item())} as much as the "
        "errors allow, so the intervals are too wide",
        'Lower "noise", or give it a prior',
    )
