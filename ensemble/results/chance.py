"""What a stochastic sweep found, in sentences for the terminal and the report."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.results.measurement import DIED_OUT_METRIC, OVER_METRIC
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import plain_probability


def chance_findings(result: xr.DataTree) -> Iterator[tuple[str, str]]:
    """Yield (subject, finding) for extinction and for the variance that is due to chance."""
    summary = result["summary"].dataset
    scenarios = summary["scenario"].values.tolist()
    scenario_suffix = f' in "{scenarios[0]}"' * (len(scenarios) > 1)

    if OVER_METRIC in summary:
        share = summary[OVER_METRIC].sel(statistic="mean").values[0]
        subject = f"The outbreak is over by the last day{scenario_suffix}"
        yield subject, f"in {plain_probability(share)} of draws."
    elif DIED_OUT_METRIC in summary and result.attrs["draws"] > 1:
        extinction = summary[DIED_OUT_METRIC].sel(statistic=["mean", "mcse_mean"])
        share, error = extinction.values[0]
        text = f"in {plain_probability(share)} of draws"
        text += f", give or take {200 * error:.2g} points." if error > 0 else "."
        still_small = summary["outbreak_undecided"].sel(statistic="mean").values
        if open_share := float(still_small.max()):
            where = f' of "{scenarios[still_small.argmax()]}"' * bool(scenario_suffix)
            text += f" In {plain_probability(open_share)}{where} it is still small on the last day."
        yield f"The outbreak dies out{scenario_suffix}", text
    if "share_of_chance" in result.children:
        shares = result["share_of_chance"].dataset.sel(scenario=scenarios[0])
        words = Vocabulary.of(result)
        parts = [
            f"{estimate:.0%} for {words(name)} ({low:.0%} to {high:.0%})"
            for name, variable in shares.data_vars.items()
            for estimate, low, high in [variable.values]
            if np.isfinite(estimate)
        ]
        if parts:
            subject = f"Chance's share of the variance{scenario_suffix}"
            yield subject, f"{'; '.join(parts)}. The unknowns have the rest."
