"""What `score` and `backtest` print."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.api.messages import say, show_ending, table, warn
from ensemble.results.wording import counted

if TYPE_CHECKING:
    import xarray as xr

    from ensemble.forecasting.scoring import Score

_HEADER = ["target", "horizon", "forecasts", "WIS", "MAE", "50% coverage", "95% coverage"]


def _size(value: float) -> str:
    """Format a score with three decimals, or with four significant digits if it is below 1."""
    return f"{value:#.4g}" if 0 < abs(value) < 1 else _share(value)


def _share(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.3f}"


def _row(score: "Score") -> list[str]:
    sizes, shares = (score.wis, score.mae), (score.coverage50, score.coverage95)
    return [*score[:2], f"{score.forecasts:,}", *map(_size, sizes), *map(_share, shares)]


def show_scores(scores: Sequence["Score"], unmatched: int) -> None:
    if any(score.model for score in scores):
        rows = [[own.model, *_row(own)[2:], _share(own.relative_wis)] for own in scores]
        table(["model", *_HEADER[2:], "relative WIS"], rows, 1)
        say("The best is first, by its WIS relative to each other model's on the same forecasts.")
    else:
        table(_HEADER, map(_row, scores), 2)
    if unmatched:
        warn(f"Not scored, for lack of an observation: {counted(unmatched, 'forecast')}.")


def show_backtest(tree: "xr.DataTree", folder: Path | None) -> None:
    from ensemble.forecasting.scoring import Score
    from ensemble.results.fit_findings import backtest_findings

    facts, summary = tree.attrs, tree["summary"].to_dataset()
    say(
        f"{facts['model_name']}: {counted(facts['rounds'], 'round')} from "
        f"{facts['first_round']} to {facts['last_round']}"
    )
    rows = []
    for target in summary["target"].values.tolist():
        for horizon in summary["horizon"].values.tolist():
            means = summary.sel(target=target, horizon=horizon)
            score = Score(target, horizon, *(means[name].item() for name in Score._fields[2:-1]))
            rows.append([*_row(score), _share(score.relative_wis)])
    table([*_HEADER, "WIS / baseline"], rows, 2)
    for target, statement in backtest_findings(summary):
        say(f"{target}: {statement}")
    show_ending(tree, folder)
