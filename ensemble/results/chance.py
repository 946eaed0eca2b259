"""What a stochastic sweep found, in sentences for the terminal and the report."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.results.wording import plain_probability


def chance_findings(result: xr.DataTree) -> Iterator[tuple[str, str]]:
    """A subject and what holds for it."""
    summary = result["summary"].dataset
    scenarios = summary["scenario"].values.tolist()

    def within(scenario: str) -> str:
        return f" ({scenario})" if len(scenarios) > 1 else ""

    for scenario in scenarios if "outbreak_died_out" in summary else ():
        found = summary.sel(scenario=scenario)
        share, error = found["outbreak_died_out"].sel(statistic=["mean", "mcse_mean"]).values
        text = f"in {plain_probability(share)} of draws"
        text += f", give or take {200 * error:.2g} points." if error > 0 else "."
        if open_share := float(found["outbreak_undecided"].sel(statistic="mean")):
            text += f" In {plain_probability(open_share)} it is still small on the last day."
        yield f"The outbreak dies out{within(scenario)}", text
    if "share_of_chance" in result.children:
        shares = result["share_of_chance"].dataset.sel(scenario=scenarios[0])
        parts = [
            f"{estimate:.0%} for {name} ({low:.0%} to {high:.0%})"
            for name, variable in shares.data_vars.items()
            for estimate, low, high in [variable.values]
            if np.isfinite(estimate)
        ]
        if parts:
            subject = f"Chance's share of the variance{within(scenarios[0])}"
            yield subject, f"{'; '.join(parts)}. The unknowns have the rest."
