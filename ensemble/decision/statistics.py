"""The statistics that an objective or a constraint takes over the draws, with standard errors."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.language.expressions import Expression

# If a larger share of draws fails, the rest are too unrepresentative, and the plan is ruled out.
FAILED_SHARE_LIMIT = 0.05
# Figures that differ by less than this share may differ by rounding alone.
ROUNDING = 1e-6


@dataclass(frozen=True)
class Statistic:
    """A mean, probability, quantile or conditional value at risk (CVaR) of an expression.

    A failed draw counts against the plan. It takes the worst value of the other draws, or for a
    probability the unwanted outcome.

    Attributes:
        kind: "chance" is a probability, and "worst" is the CVaR, the mean of the worst tail.
        sign: 1 where less is better, and -1 where more is.
        share: The level of a quantile, or the probability of the CVaR's tail.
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

    def estimate(self, values: np.ndarray) -> tuple[float, float]:
        """Return the estimate and its standard error, treating the n draws as independent.

        For a probability with k events, the error is sqrt(p (1 - p) / (n + 4)) with p = (k + 2) /
        (n + 4) (Agresti and Coull 1998). For a quantile at level a, it is a quarter of the distance
        between the quantiles at a +- 2 sqrt(a (1 - a) / n).

        The CVaR is q + E[max(loss - q, 0)] / share, where q is the loss's quantile at 1 - share
        (Rockafellar and Uryasev 2000). Its error is that of this mean.
        """
        finite, count = np.isfinite(values), len(values)
        if not finite.any() or (self.kind != "chance" and finite.mean() < 1 - FAILED_SHARE_LIMIT):
            return math.nan, math.nan
        if self.kind == "chance":
            events = float(np.where(finite, values != 0, self.sign > 0).sum())
            # The adjustment keeps the error above 0 when the event was never seen.
            adjusted = (events + 2) / (count + 4)
            return events / count, math.sqrt(adjusted * (1 - adjusted) / (count + 4))
        losses = self.sign * values
        losses = np.where(finite, losses, losses[finite].max())
        if not np.ptp(losses):
            return self.sign * float(losses[0]), 0.0
        if self.kind == "quantile":
            spread = math.sqrt(self.share * (1 - self.share) / count)
            levels = np.clip(self.share + spread * np.array([-2, 0, 2]), 0, 1)
            low, middle, high = np.quantile(self.sign * losses, levels)
            return float(middle), float(high - low) / 4
        if self.kind == "worst":
            value_at_risk = np.quantile(losses, 1 - self.share, method="inverted_cdf")
            losses = value_at_risk + np.maximum(losses - value_at_risk, 0) / self.share
        return self.sign * float(losses.mean()), float(losses.std(ddof=1)) / math.sqrt(count)


def verdict(statistic: Statistic, estimate: float, error: float, limit: float) -> str:
    """Return "met" or "missed", or "borderline" within two standard errors of the limit."""
    if math.isnan(estimate):
        return ""
    over = statistic.sign * (estimate - limit)
    return "met" if over <= -2 * error else "borderline" if over <= 2 * error else "missed"
