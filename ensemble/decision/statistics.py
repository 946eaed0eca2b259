"""One figure from a value in every draw, with its Monte Carlo error."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.language.expressions import Expression

# With more failed draws than this, the others say too little of a plan, which is ruled out.
MOST_FAILED = 0.05


@dataclass(frozen=True)
class Statistic:
    """`sign` is 1 where less is better, and -1 where more is. `share` is a quantile's or a tail's.

    A draw that failed counts against the plan: as the worst of the others, or the wrong event.
    """

    kind: Literal["mean", "chance", "quantile", "worst"]
    expression: Expression
    sign: int
    share: float = 0.0

    def describe(self) -> str:
        words = {
            "mean": "the mean",
            "chance": "the chance",
            "quantile": f"the {100 * self.share:.6g}% quantile",
            "worst": f"the mean of the worst {100 * self.share:.6g}%",
        }
        return f"{words[self.kind]} of {self.expression.text}"

    def of(self, values: np.ndarray) -> tuple[float, float]:
        """The estimate and its standard error, as if the draws were independent."""
        sound, count = np.isfinite(values), len(values)
        if not sound.any() or (self.kind != "chance" and sound.mean() < 1 - MOST_FAILED):
            return math.nan, math.nan
        if self.kind == "chance":
            events = float(np.where(sound, values != 0, self.sign > 0).sum())
            # Agresti and Coull's, so that an event which was never seen is not ruled out.
            near = (events + 2) / (count + 4)
            return events / count, math.sqrt(near * (1 - near) / (count + 4))
        losses = self.sign * values
        losses = np.where(sound, losses, losses[sound].max())
        if not np.ptp(losses):
            return self.sign * float(losses[0]), 0.0
        if self.kind == "quantile":
            spread = math.sqrt(self.share * (1 - self.share) / count)
            levels = np.clip(self.share + spread * np.array([-2, 0, 2]), 0, 1)
            low, middle, high = np.quantile(self.sign * losses, levels)
            return float(middle), float(high - low) / 4
        if self.kind == "worst":  # Rockafellar and Uryasev (2000): q + E[(loss - q)+] / share
            edge = np.quantile(losses, 1 - self.share, method="inverted_cdf")
            losses = edge + np.maximum(losses - edge, 0) / self.share
        return self.sign * float(losses.mean()), float(losses.std(ddof=1)) / math.sqrt(count)


def verdict(statistic: Statistic, estimate: float, error: float, limit: float) -> str:
    """Within two standard errors of a limit, the draws cannot tell on which side a plan is."""
    over = statistic.sign * (estimate - limit)
    return "met" if over <= -2 * error else "borderline" if over <= 2 * error else "missed"
