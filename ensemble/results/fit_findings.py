"""What a fit or a backtest found and how sure it is, for the terminal and the report."""

import json
import math
import re
from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from ensemble.results.highlights import single_unknowns
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import (
    counted,
    plain_number,
    plain_probability,
    plain_range,
)
from ensemble.study.reproduction import is_r0

Finding = tuple[str, str]
METHODS = {
    "nuts": "NUTS",
    "laplace": "an approximate (Laplace) posterior",
    "particle_mcmc": "a particle filter",
}
_MOST_ESTIMATES, _MOST_SERIES = 3, 2
_FEWEST_OUTCOMES = 30
# In normal scores of the prior, a posterior this wide and this near 0 has learned next to nothing.
_PRIOR_WIDTH, _PRIOR_SHIFT = 0.87, 0.3
_OF_FIT = {
    "noise": "scatter in the reports of {}",
    "reporting": "reported share of {}",
    "walk_sd": "pace of change in {}",
    "walk_drift": "daily trend in {}",
}


def unknown_in_words(result: xr.DataTree) -> Callable[[str], str]:
    """Return a function that names an unknown or a derived value.

    A parameter without a label goes by its `about`, if that is short enough to be a name.
    """
    words = Vocabulary.of(result)
    described = json.loads(result.attrs["description"])["parameters"]
    about = {p["name"]: p["about"] for p in described if 0 < len(p["about"]) <= 60}

    def name_of(name: str) -> str:
        stem, _, key = name.rpartition(".")
        if key in _OF_FIT:
            return _OF_FIT[key].format(name_of(stem))
        if name in words.words:
            return words(name)
        return "reproduction number R0" if is_r0(name) else about.get(name) or words(name)

    return name_of


def estimates(result: xr.DataTree) -> xr.Dataset:
    """Return the summary of the unknowns that are one number, followed by the derived values."""
    found = single_unknowns(result["summary"].to_dataset()).load()
    if "derived" in result.children:
        derived = result["derived"].to_dataset().reindex(statistic=found["statistic"])
        found = found.assign(derived.load().data_vars)
    return found


def unlearned(result: xr.DataTree) -> list[str]:
    """Return the unknowns whose posterior merely repeats the prior in most regions."""
    if "prior_checks" not in result.children:
        return []
    checks = result["prior_checks"].dataset
    repeats = (checks["width"] > _PRIOR_WIDTH) & (abs(checks["shift"]) < _PRIOR_SHIFT)
    share = np.atleast_2d(repeats.values).mean(0)
    return checks["unknown"].values[share > 0.5].tolist()


def findings(result: xr.DataTree) -> list[Finding]:
    """Return (subject, statement) for the verdict, the course of the data, and the estimates."""
    words, guessed = unknown_in_words(result), unlearned(result)
    found = [("Check", result.attrs["verdict"])] if "verdict" in result.attrs else []
    for name in list(result["observed_data"].data_vars)[:_MOST_SERIES]:
        found += _course(result, str(name))
    found += _of_filter(result) if "filter" in result.children else []
    summary = estimates(result)
    interesting = _by_interest(result, summary)
    for name in [n for n in interesting if n not in guessed][:_MOST_ESTIMATES]:
        found.append((words(name), _estimate(summary[name])))
    if guessed := [n for n in guessed if n in interesting or n.rpartition(".")[2] in _OF_FIT]:
        listed = "; ".join(map(words, guessed[:5])) + "; and more" * (len(guessed) > 5)
        text = "The data say little about these, so the posterior merely repeats the prior"
        found.append(("Assumed, not learned", f"{text}: {listed}."))
    datings = {column.attrs.get("dating") for column in result["observed_data"].data_vars.values()}
    found += [("Dates", f"{dating}.") for dating in sorted(filter(None, datings))]
    # A bare identifier keeps its case, since r is not R.
    return [(x if x in summary else x[:1].upper() + x[1:], statement) for x, statement in found]


def _of_filter(result: xr.DataTree) -> Iterator[Finding]:
    facts, own = result.attrs, result["filter"].dataset
    if (over := own.get("outbreak_over")) is not None and over.size == 1:
        chance = plain_probability(over.item())
        yield "Is it over", f"The chance that nobody is infected at the last report is {chance}."
    particles, where = (
        own["particles"].values,
        " at the posterior mean" * bool(result["summary"].dataset),
    )
    if np.any(own.get("likelihood_at_best_draw", False)):
        where = " at the best draw, where the posterior mean fits poorly"
    yield (
        "Log likelihood",
        f"{facts['log_likelihood']:.2f}{where}, with a Monte Carlo error of "
        f"{facts['log_likelihood_se']:.2g}. The filter took {'up to ' * (particles.size > 1)}"
        f"{particles.max():,.0f} particles.",
    )


def _by_interest(result: xr.DataTree, summary: xr.Dataset) -> list[str]:
    """R0 leads, then what the model labels. The errors' and walks' own unknowns are left out."""
    labelled, drawn = Vocabulary.of(result).words, result["posterior"].dataset
    names = [
        name
        for name in map(str, summary.data_vars)
        if (name not in drawn and (is_r0(name) or name in labelled))
        or (name in drawn and ("factor" in drawn[name].attrs or name.endswith(".reporting")))
    ]
    return sorted(names, key=lambda n: (not is_r0(n), re.split(r"[\[.]", n)[0] not in labelled))


def _about(middle: float, low: float, high: float) -> str:
    """Round a figure and its 95% range to the second digit of the range's width."""
    if not 0 < high - low < math.inf:
        return plain_number(middle)
    decimals = 1 - math.floor(math.log10(high - low))
    # Away from 0, even the low end of a wide range keeps two digits.
    figure, first, last = (
        round(
            x, decimals if low <= 0 <= high else max(decimals, 1 - math.floor(math.log10(abs(x))))
        )
        for x in (middle, low, high)
    )
    return f"about {plain_number(figure)} (95% range {plain_range(first, last)})"


def _estimate(statistics: xr.DataArray) -> str:
    rows = np.atleast_2d(statistics.sel(statistic=["mean", "eti95_lb", "eti95_ub"]).values)
    if len(rows) == 1 or (rows == rows[0]).all():
        return f"{_about(*rows[0])}."
    return f"{_across(rows, statistics['region'].values)}."


def _across(rows: np.ndarray, regions: np.ndarray) -> str:
    """Give the lowest and the highest of the regions' (middle, low, high)."""
    ends = np.nanargmin(rows[:, 0]), np.nanargmax(rows[:, 0])
    return "from {} in {} to {} in {}".format(
        *(x for i in ends for x in (_about(*rows[i]), regions[i]))
    )


def day_in_words(date: np.datetime64) -> str:
    day = date.astype("M8[D]").item()
    return f"{day.day} {day:%B %Y}"


def _when(date: np.datetime64, days: int) -> str:
    span = {0: "", 1: "", 7: "the week to "}.get(days, f"the {days} days to ")
    return f"for {span}{day_in_words(date)}"


def _course(result: xr.DataTree, name: str) -> Iterator[Finding]:
    """Describe a column's last report as the fit has it, and the end of its forecast."""
    facts = result["observed_data"].dataset[name].attrs
    words = Vocabulary.of(result)
    subject = words.words.get(facts["output"]) or facts["column"].replace("_", " ")
    # The output's bands know nothing of under-reporting, or of the strata that a column observes.
    is_output = facts["values"] == "levels" and not facts.get("is_part")
    if not is_output or len(result["observed_data"].data_vars) > 1:
        subject = facts["column"].replace("_", " ")
    bands = result["bands"].dataset[facts["output"]]
    parts: list[str] = []
    if bands.sizes.get("region", 1) == 1 and is_output:
        parts += _peak(bands, np.datetime64(result.attrs["until"]))
    elif bands.sizes.get("region", 1) == 1:
        parts += _last_report(result, name)
    if "predictions" in result.children:
        parts += _forecast(result["predictions"].dataset[name])
    if parts:
        yield subject, " ".join(parts)


def _peak(bands: xr.DataArray, until: np.datetime64) -> Iterator[str]:
    past = bands.sel(quantile=[0.5, 0.025, 0.975]).isel(date=bands["date"].values <= until)
    values, dates = past.values.reshape(3, -1), past["date"].values
    now, top = f"{_about(*values[:, -1])} on {day_in_words(dates[-1])}", values[0].argmax()
    if values[1, top] > max(values[2, 0], values[2, -1]):
        peak = f"about {plain_number(values[0, top], 2)} around {day_in_words(dates[top])}"
        yield f"The model has a peak of {peak}, and {now}."
    else:
        yield f"The model has {now}."


def _last_report(result: xr.DataTree, name: str) -> Iterator[str]:
    observed = result["observed_data"].dataset[name]
    has_spans = "span_days" in result.children and name in result["span_days"].data_vars
    for last in np.flatnonzero(np.isfinite(observed.values.ravel()))[-1:]:
        days = result["span_days"].dataset[name].values.ravel()[last] if has_spans else 0
        when = _when(observed[observed.dims[-1]].values[last], int(days))
        draws = result["posterior_predictive"].dataset[name][..., last].values
        expected = _about(*np.quantile(draws, [0.5, 0.025, 0.975]))
        reported = plain_number(observed.values.ravel()[last])
        late = ", allowing for late reports," * observed.attrs.get("late_reports", 0)
        yield f"The last report{late} was {reported} {when}, where the model expects {expected}."


def _forecast(predictions: xr.DataArray) -> Iterator[str]:
    regions, dates = predictions.sizes.get("region", 1), predictions["date"].values
    draws = predictions[..., -1].values.reshape(-1, regions)
    rows = np.quantile(draws, [0.5, 0.025, 0.975], axis=0).T
    if np.isfinite(rows).any():
        value = _about(*rows[0]) if regions == 1 else _across(rows, predictions["region"].values)
        total = "a total of " * (predictions.attrs["values"] == "cumulative" and regions == 1)
        when = _when(dates[-1], predictions.attrs.get("span_days", 0))
        yield f"The forecast {when} is {total}{value}."


def backtest_findings(summary: xr.Dataset) -> list[Finding]:
    """Say of each target how far off its forecasts were, and whether their ranges held."""
    targets = summary["target"].values.tolist()
    return [(t, _skill(summary.sel(target=t, horizon="all"))) for t in targets]


def _skill(mean: xr.Dataset) -> str:
    if not (count := int(mean["forecasts"].item())):
        return "No forecast has an observation yet."
    ratio, held = mean["relative_wis"].item(), mean["coverage95"].item()
    text = f"Forecasts were off by {plain_number(mean['mae'].item(), 2)} on average. "
    if np.isfinite(ratio):
        compared = f"{abs(1 - ratio):.0%} {'better' if ratio < 1 else 'worse'} than"
        compared = f"{plain_number(ratio, 2)} times as badly as" if ratio >= 2 else compared
        compared = "about as well as" if abs(1 - ratio) < 0.03 else compared
        text += f"They scored {compared} assuming no change. "
    text += f"Their 95% ranges held {plain_probability(held)} of {counted(count, 'outcome')}"
    # Neighbouring outcomes miss together, so three standard errors are asked for.
    if held < min(0.9, 0.95 - 3 * np.sqrt(0.95 * 0.05 / count)):
        return f"{text}, so the model is surer than it should be."
    if count < _FEWEST_OUTCOMES:
        return f"{text}, which are too few to judge them by."
    return f"{text}, which is {'about as it should be' if held >= 0.9 else 'a little low'}."
