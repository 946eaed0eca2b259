"""Judges how far the indices can be trusted: failed draws, constant targets and too few draws."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.results.cautions import discontinuity_warnings
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import plain_probability
from ensemble.self_check.check import CheckedStudy
from ensemble.sensitivity_analysis import shapley, sobol
from ensemble.sensitivity_analysis.dependence import Dependence
from ensemble.sensitivity_analysis.estimation import IndexEstimate, Sums
from ensemble.sensitivity_analysis.failures import failing_region, first_order_of_valid
from ensemble.sensitivity_analysis.request import (
    DERIVATIVE_METHODS,
    VARIANCE_METHODS,
    SensitivityRequest,
)
from ensemble.sensitivity_analysis.target_function import TargetFunction
from ensemble.sensitivity_analysis.targets import TargetGroup
from ensemble.study.draws import Draws

_WIDE_INTERVAL, _FEW_DRAWS = 0.2, 256
# The bootstrap cannot be trusted if the variance comes from fewer of its batches than this.
_FEW_BATCHES = 8
# If a larger share of the draws is left out, the indices are biased.
_FAILED_SHARE_LIMIT = 0.05
_PROBED_DRAWS, _FEWEST_VALID = 16_384, 128


class Outcome(NamedTuple):
    """What one method found for one group of targets, in so many draws."""

    method: str
    group: TargetGroup
    draws: int
    total: Sums
    estimates: Mapping[str, IndexEstimate]

    @property
    def used(self) -> np.ndarray:
        """The number of draws that count for each target, the days of daily ones included."""
        total = self.total
        return total["count"].sum(0) if "count" in total else np.isfinite(total["targets"]).sum(1)

    @property
    def widths(self) -> np.ndarray:
        """The widest interval of each scalar target."""
        ends = np.concatenate([estimate.values[..., 1:] for estimate in self.estimates.values()])
        return np.nanmax(np.diff(ends)[:, : len(self.group.targets.scalar), 0], 0, initial=0)

    @property
    def constant(self) -> np.ndarray:
        """Whether each scalar target had values, and yet has no indices."""
        first = next(iter(self.estimates.values())).values[..., 0]
        return (np.isnan(first).all(0) & (self.used > 0))[: len(self.group.targets.scalar)]

    @property
    def rare(self) -> np.ndarray:
        """Whether each scalar target's variance comes from a few draws, by Kish's sample size."""
        parts = (sobol if self.method == "sobol" else shapley).variance_by_batch(self.total)
        few = parts.sum(0) ** 2 < _FEW_BATCHES * (parts**2).sum(0)
        return few[: len(self.group.targets.scalar)] & ~self.constant


class Review:
    """Gathers the warnings of an analysis.

    Attributes:
        caveats: A sentence for the report, by index, scenario and target.
        biased: The indices that failed draws have biased, for any target.
    """

    def __init__(self, checked: CheckedStudy, request: SensitivityRequest) -> None:
        self._checked, self._study, self._request = checked, checked.study, request
        self.warnings: list[str] = []
        self.caveats: dict[str, dict[str, dict[str, str]]] = {}
        self.biased: set[str] = set()

    def needs_more_draws(self, outcome: Outcome, width: float) -> bool:
        """Whether an interval is wider than `width`, or a target has hardly varied as yet."""
        targets = outcome.group.targets.scalar
        return bool((outcome.widths > width).any() or outcome.rare.any()) or any(
            targets[t].text != self._request.benefit
            and self._dependence.can_vary(outcome.group.scenario, targets[t])
            for t in np.flatnonzero(outcome.constant)
        )

    def add(self, outcomes: list[Outcome], width: float | None) -> None:
        """Review one method's outcomes. Indices that failed draws have biased are mended."""
        method, draws = outcomes[0].method, outcomes[0].draws
        widest = max(outcome.widths.max(initial=0) for outcome in outcomes)
        is_wide = widest > (width or _WIDE_INTERVAL) or draws < _FEW_DRAWS
        if method in VARIANCE_METHODS and is_wide:
            self.warnings.append(
                f"With {draws:,} draws the {method} intervals are up to {widest:.2g} wide: too few "
                "draws to trust the indices. Raise --draws."
            )
        for outcome in outcomes:
            if method in VARIANCE_METHODS:
                self._check_precision(outcome)
            if outcome.used.min() < draws:
                self._check_failures(outcome)
            if outcome.constant.any():
                self._check_constants(outcome)
            if method == "shapley" and self._study.given:
                self._check_copula(outcome)
            if method in DERIVATIVE_METHODS:
                rows = next(iter(outcome.estimates.values())).rows
                own = self._study.scenarios[outcome.group.scenario]
                job = f"The method {method}"
                self.warnings += discontinuity_warnings(self._study, own, job, rows)

    def _check_precision(self, outcome: Outcome) -> None:
        rough = outcome.rare | (outcome.widths > _WIDE_INTERVAL) | (outcome.draws < _FEW_DRAWS)
        self._note(outcome, rough, f"{outcome.draws:,} draws are too few to be sure of this.")
        if outcome.rare.any() and outcome.draws >= _FEW_DRAWS:
            self.warnings.append(
                f"{self._subject(outcome, outcome.rare)} owes its variance to a few of the "
                f"{outcome.draws:,} draws: too few draws to trust its indices or their intervals. "
                "Raise --draws."
            )

    def _check_constants(self, outcome: Outcome) -> None:
        targets, scenario = outcome.group.targets.scalar, outcome.group.scenario
        can_vary = np.array([self._dependence.can_vary(scenario, target) for target in targets])
        is_asked = np.array([target.text != self._request.benefit for target in targets])
        fixed, unseen = outcome.constant & ~can_vary, outcome.constant & can_vary
        draws = f"{outcome.draws:,} draws"
        self._note(outcome, fixed, "No unknown can move it.")
        self._note(outcome, unseen, f"It did not vary in {draws}, though it may in rare cases.")
        if (fixed & is_asked).any():
            self.warnings.append(
                f"{self._subject(outcome, fixed & is_asked)} cannot vary, as no unknown acts on "
                "it: its indices are undefined."
            )
        if (unseen & is_asked).any():
            self.warnings.append(
                f"{self._subject(outcome, unseen & is_asked)} did not vary in {draws} beyond its "
                "numerical error: its indices are undefined. It may still vary in rare cases, "
                "which more --draws would find."
            )

    def _check_failures(self, outcome: Outcome) -> None:
        method, draws, names = outcome.method, outcome.draws, list(outcome.group.unknowns)
        unknowns, targets = self._probe(outcome.group)
        failed = np.isnan(targets).any(0)
        region = failing_region(unknowns, failed) if names and failed.any() else None
        affected = outcome.used[: len(targets)] < draws
        which = ", ".join(np.array(outcome.group.targets.names)[affected])
        which = f" of {which}" if 0 < affected.sum() < len(targets) else ""
        sentences = [
            f'{draws - int(outcome.used.min()):,} of {draws:,} draws of "{self._label(outcome)}" '
            f"had a run whose value is not a finite number, and are left out of the {method} "
            f"indices{which}.",
            self._allow_for_bias(outcome, unknowns, targets),
            *([region.describe(names)] if region else []),
        ]
        if names and failed.any():
            pairs = zip(names, unknowns[:, failed.argmax()], strict=True)
            sentences.append(f"For example: {', '.join(f'{n} = {x:.6g}' for n, x in pairs)}.")
        sentences.append("Narrow the ranges, or mend the model or the target there.")
        self.warnings.append(" ".join(sentences))
        words = Vocabulary.of_study(self._study)
        for t in np.flatnonzero(affected):
            own, found = np.isnan(targets[t]), region
            if (own != failed).any():
                found = failing_region(unknowns, own) if names and own.any() else None
            where = f" {found.describe([*map(words, names)])}" if found else ""
            share = plain_probability(own.mean() or 1 - outcome.used[t] / draws)
            caveat = f"Take care: {share} of runs give no answer, and are left out.{where}"
            self._note(outcome, np.arange(len(targets)) == t, caveat)

    def _allow_for_bias(self, outcome: Outcome, unknowns: np.ndarray, targets: np.ndarray) -> str:
        """Widen biased intervals and estimate S1 again, in place. Return what to say of it."""
        is_biased = outcome.used < (1 - _FAILED_SHARE_LIMIT) * outcome.draws
        if not outcome.used.any():
            return "So there are none."
        if not is_biased.any():
            return "So the indices describe only the rest, and may be biased."
        self.biased.update(outcome.estimates)
        if outcome.method not in VARIANCE_METHODS:
            return "So the indices are biased, whatever their intervals say."
        for _, values in outcome.estimates.values():
            estimate, low, high = np.moveaxis(values, -1, 0)
            low[:, is_biased] = np.minimum(estimate, 0)[:, is_biased]
            high[:, is_biased] = np.maximum(estimate, 1)[:, is_biased]
        widened = "So the indices are biased, and their intervals are widened to run from 0 to 1."
        has_enough = np.isfinite(targets).sum(1) >= _FEWEST_VALID
        mended = is_biased[: len(targets)] & has_enough & ~outcome.constant
        if outcome.method != "sobol" or not mended.any():
            return widened
        for t in np.flatnonzero(mended):
            first = first_order_of_valid(unknowns, targets[t], self._study.seed)
            outcome.estimates["S1"].values[: len(unknowns), t] = first
        return f"{widened} Only each unknown's S1 is estimated again, over the valid runs alone."

    def _check_copula(self, outcome: Outcome) -> None:
        sample_variance = np.nanvar(self._probe(outcome.group)[1], 1)
        modelled = shapley.variance_by_batch(outcome.total).sum(0) / np.maximum(outcome.used, 1)
        ratio = modelled[: len(sample_variance)] / np.maximum(sample_variance, 1e-300)
        if (poor := (ratio != 0) & ~((ratio > 0.75) & (ratio < 1.33))).any():
            names = ", ".join(np.array(outcome.group.targets.names)[poor])
            self._note(outcome, poor, "These shares are rough: see the warnings.")
            self.warnings.append(
                "A Gaussian copula describes the given draws poorly: it misses the variance of "
                f'{names} in "{self._label(outcome)}" by over a quarter. Treat their Shapley '
                "effects as rough."
            )

    @functools.cached_property
    def _dependence(self) -> Dependence:
        return Dependence(self._study, self._request.targets.metrics)

    @functools.cached_property
    def _function(self) -> TargetFunction:
        return TargetFunction(self._checked, replace(self._request.targets, daily=(), series=()))

    def _probe(self, group: TargetGroup) -> tuple[np.ndarray, np.ndarray]:
        """Run the study's first draws in this process, and return their unknowns and targets."""
        scalar = replace(group, targets=replace(group.targets, daily=()))
        draws = range(min(self._study.draws, _PROBED_DRAWS))
        return self._function.sample(scalar, Draws(self._study), draws)

    def _label(self, outcome: Outcome) -> str:
        return self._study.scenarios[outcome.group.scenario].name

    def _subject(self, outcome: Outcome, chosen: np.ndarray) -> str:
        names = np.array(outcome.group.targets.names)[chosen]
        return f'In "{self._label(outcome)}", {"each of " * (len(names) > 1)}{", ".join(names)}'

    def _note(self, outcome: Outcome, chosen: np.ndarray, caveat: str) -> None:
        """Set the chosen targets' caveat. A later one replaces an earlier."""
        for t in np.flatnonzero(chosen):
            for index in outcome.estimates:
                of_targets = self.caveats.setdefault(index, {}).setdefault(self._label(outcome), {})
                of_targets[outcome.group.targets.names[t]] = caveat
