"""The ledger's entries for coarse time: missed peaks, rounded stays and the step of chance."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ensemble.dynamics import delays, flows
from ensemble.dynamics.scope import Scope
from ensemble.errors import InputError
from ensemble.language.expressions import Call, Expression
from ensemble.language.model import Dwell, Model
from ensemble.language.values import warning_at
from ensemble.self_check.twins import (
    MIN_AFFECTED_SHARE,
    ROUGH_TOLERANCE,
    Twins,
    format_number,
    with_model,
    worst_typical_draw,
)
from ensemble.study.binding import Binding
from ensemble.study.probing import with_valid_layout
from ensemble.study.study import Study

# The peak of a fast outbreak, such as influenza in a school, is missed by up to half of this.
_MISSED_PEAK = 0.1
# A rounded stay is compared with a chain if its mean or its sd moves by more.
_MEAN_SHIFT, _SD_SHIFT = 0.02, 0.1


def missed_peaks(twins: Twins, steps_per_day: int) -> Iterator[str]:
    """Warn if an output is far higher between two days than on any whole day.

    `steps_per_day` are those of the job, which may be fewer than those of the trial runs.
    """
    missed = []
    for output in (x for x in twins.watched if isinstance(x, str)):
        daily, ever = (high[:, twins.draws.corners :] for high in twins.original.highs[output])
        share = np.nan_to_num((ever - daily) / np.maximum(np.abs(ever), np.abs(daily)))
        if share[at := worst_typical_draw(share)] > _MISSED_PEAK:
            missed.append(
                f"{output} reaches {format_number(ever[at])}, "
                f"but {format_number(daily[at])} on whole days"
            )
    if missed and not (twins.study.peaks_every_step and steps_per_day >= 2):
        shorter = f' and "step: 1/{max(16, 2 * steps_per_day)}"' * (steps_per_day < 16)
        yield (
            f"A peak falls between two days, and is missed. In a trial run, {'; '.join(missed)}. "
            f'For the true peak in the metrics, add "peaks: every_step"{shorter} to the study.'
        )


def rounded_stays(twins: Twins) -> Iterator[str]:
    """Warn if rounding gamma, lognormal or Weibull stays to whole days moves an output."""
    study, model = twins.study, twins.study.model
    rounded = {n: d for n, d in model.dwells.items() if d.kind in ("gamma", "lognormal", "weibull")}
    chains = {n: x for n, d in rounded.items() if not d.longest and (x := _as_chain(twins, n, d))}
    if not chains:
        return
    compartments = {
        name: replace(c, dwell=chains[name][0]) if name in chains else c
        for name, c in model.compartments.items()
    }
    moved, shorter = "", ""
    with suppress(InputError):  # A stay too short for any chain is far from a whole day, too.
        twin = with_model(replace(study, warnings=[]), replace(model, compartments=compartments))
        twin = with_valid_layout(twin, may_shorten_step=True)
        if not (moved := twins.describe_shift(twins.curves(twin), "with a chain of stages")[1]):
            return
        if model.integrator == "euler" and twin.model.steps_per_day > model.steps_per_day:
            shorter = f' with "step: 1/{twin.model.steps_per_day}"'
    for name, (chain, change) in chains.items():
        mean, order = (chain.arguments[key].text for key in ("mean", "order"))
        yield warning_at(
            chain.place,
            f'The stay in "{name}" is rounded to whole days, which {change}. {moved} A chain is '
            f'not rounded: write "{{mean: {mean}, order: {order}, start: fresh}}"{shorter}. '
            'If whole days are meant, give them as a "table".',
        )


def _as_chain(twins: Twins, name: str, dwell: Dwell) -> tuple[Dwell, str] | None:
    """Return the chain with this stay's mean and nearly its sd, if rounding often changes those."""
    study, (values, count, corners), binding = twins.study, twins.draws, Binding(twins.study)
    for scenario in range(len(study.scenarios)):
        parameters, _ = binding.bind(binding.matrix(scenario, values, count)[:, corners:])
        scope = Scope(study.layout, parameters, batched=True)
        (mean, sd), given = flows.mean_and_sd_of_stay(scope, name), scope.dwell_arguments(name)
        stated = dict(zip(("mean", "sd"), delays.stated_mean_and_sd(given), strict=True))
        # An sd that is small beside the mean hardly matters, however it changes.
        shift = np.maximum(
            np.abs(mean / stated["mean"] - 1) / _MEAN_SHIFT,
            np.abs(sd - stated["sd"]) / np.maximum(stated["sd"], mean / 3) / _SD_SHIFT,
        )
        if (shift.reshape(len(shift), -1).max(1) > 1).mean() >= MIN_AFFECTED_SHARE:
            worst = [
                np.broadcast_to(x, shift.shape).flat[shift.argmax()]
                for x in (*stated.values(), mean, sd)
            ]
            order = delays.nearest_order(stated["mean"], stated["sd"])
            if not (length := dwell.arguments.get("mean")):
                factor, scale = np.median(stated["mean"] / given["scale"]), dwell.arguments["scale"]
                tree = Call("*", (float(factor), scale.tree))
                length = Expression(f"{factor:.4g} * ({scale.text})", tree, dwell.place)
            arguments = {
                "mean": length,
                "order": Expression(str(order), float(order), dwell.place),
            }
            change = "turns a mean of {:.3g} and an sd of {:.3g} into {:.3g} and {:.3g}".format(
                *worst
            )
            return Dwell("erlang", arguments, dwell.place, start="fresh"), change
    return None


def _has_equations(study: Study) -> bool:
    """Whether a study asks for RK4, even if chance has replaced that by Euler steps."""
    return (study.data.get("integrator") or study.model.data.get("integrator")) == "rk4"


def lengthened_stays(twins: Twins) -> Iterator[str]:
    """Warn if exponential probabilities move an output by lengthening a stay with a stated mean.

    A stage with the rate r lasts h / (1 - exp(-r h)), which is about 1 / r + h / 2.
    """
    study, model = twins.study, twins.study.model
    chains = [name for name, dwell in model.dwells.items() if dwell.kind == "erlang"]
    if not (model.exponential and chains) or _has_equations(study):
        return
    linear = with_model(study, replace(model, transition_probability="linear"))
    size, moved = twins.describe_shift(twins.curves(linear), "with linear probabilities")
    if moved:
        yield warning_at(
            model.dwells[chains[0]].place,
            "Exponential transition probabilities add about half a step to each stage of the mean "
            f'stay in {" and ".join(chains)}. {moved} Set "step: 1/{_steps_for(model, size)}". If '
            'these steps are meant, as in a model from odin or pomp, write a "rate" for each stay.',
        )


def _steps_for(model: Model, shift: float) -> int:
    """Return steps a day that make a shift harmless. An Euler step's error follows its length."""
    return int(model.steps_per_day * 2 ** math.ceil(math.log2(2 * shift / ROUGH_TOLERANCE)))


def coarse_chance(twins: Twins) -> Iterator[str]:
    """Warn if the Euler steps of a stochastic study depart from its model's equations."""
    study, steps = twins.study, twins.study.model.steps_per_day
    if not _has_equations(study):
        return
    equations = with_model(study, replace(study.model, integrator="rk4"))
    size, moved = twins.describe_shift(twins.curves(equations), "by the model's equations")
    if moved:
        yield (
            f"With chance, the step of 1/{steps} day is too coarse for the model's rates. {moved} "
            f'Set "step: 1/{_steps_for(study.model, size)}".'
        )
