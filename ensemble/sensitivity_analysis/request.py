"""Reads a study's `sensitivity` section, and checks that its methods apply to the study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, get_args

from pydantic import Field

from ensemble.inputs.place import Place
from ensemble.inputs.yaml.schema import Flag, Names, Number, Strict, Text, validate
from ensemble.language.expressions import Expression
from ensemble.language.values import check_known
from ensemble.results.cautions import headline_metrics
from ensemble.results.measurement import OF_INTERVENTION, Variable
from ensemble.results.metric_expressions import ExpressionReader, baseline_names, has_jumps
from ensemble.results.vocabulary import Vocabulary
from ensemble.sensitivity_analysis import prcc
from ensemble.sensitivity_analysis.targets import Targets, applies
from ensemble.study.probing import check_series_last_for_run
from ensemble.study.study import FIT_DRAW, Study

MethodName = Literal["sobol", "morris", "prcc", "dgsm", "elasticity", "shapley"]
METHODS = get_args(MethodName)
DERIVATIVE_METHODS = ("dgsm", "elasticity")
VARIANCE_METHODS = ("sobol", "shapley")
SMOOTH = ("peak", "final", "excess")
MAX_UNKNOWNS = 500
# Given draws are resampled for Shapley effects, however few they are.
_MIN_RESAMPLED = 16_384


class SensitivitySection(Strict):
    methods: Names = Field(["sobol"])
    targets: Names = Field([])
    groups: dict[Text, Names] = Field({})
    second_order: Flag = False
    daily: Names = Field([])
    interval_width: Annotated[Number, Field(gt=0)] | None = None


@dataclass(frozen=True)
class SensitivityRequest:
    """The `sensitivity` section after checking, with defaults and the command's flags applied."""

    methods: tuple[str, ...]
    targets: Targets
    groups: dict[str, list[str]]
    second_order: bool
    interval_width: float | None
    draws: int
    #: The targets that were named, if any were.
    chosen: tuple[str, ...]
    #: The default target that shows what drives each scenario's benefit, if there is one.
    benefit: str | None
    #: The continuous targets, which derivatives need.
    smooth: Targets

    def targets_of(self, method: str) -> Targets:
        """Return the targets that a method can take."""
        if method in VARIANCE_METHODS:
            return self.targets
        scalar = replace(self.targets, daily=(), series=())
        return self.smooth if method in DERIVATIVE_METHODS else scalar


def read_request(
    study: Study,
    methods: Sequence[str] = (),
    targets: Sequence[str] = (),
    exact_draws: bool = False,
) -> SensitivityRequest:
    """Read the study's `sensitivity` section.

    Args:
        methods: If any are given, they replace the section's.
        targets: Likewise.
        exact_draws: Whether to keep the study's number of draws, and not round it up to a power of
            2.
    """
    check_series_last_for_run(study)
    place = study.place / "sensitivity"
    section = validate(SensitivitySection, study.data.get("sensitivity") or {}, place)
    method_place = Place("method") if methods else place / "methods"
    target_place = Place("target") if targets else place / "targets"
    methods = tuple(dict.fromkeys(methods or section.methods))
    for method in methods:
        check_known(method, METHODS, "method", method_place)
        _check_applies(study, method, method_place)
    if not methods:
        raise method_place.error("no method is named", f"Choose from: {', '.join(METHODS)}.")
    for key in ("groups", "second_order", "daily", "interval_width"):
        takers = VARIANCE_METHODS if key == "daily" else ("sobol",)
        if getattr(section, key) and {*methods, *section.methods}.isdisjoint(takers):
            raise (place / key).error(
                f'"{key}" applies to the method {" or ".join(takers)}', "Add that method."
            )

    reader = ExpressionReader(study, study.scenarios, study.scenarios[0])
    chosen = list(dict.fromkeys(targets or section.targets))
    defaults, benefit = ([], None) if chosen else _default_targets(study)
    scalar = _read_targets(study, reader, chosen or defaults, target_place)
    metrics = reader.measured(scalar)
    smooth = tuple(target for target in scalar if _is_smooth(study, target, metrics))
    for target in scalar if chosen and set(methods) & set(DERIVATIVE_METHODS) else ():
        if target not in smooth:
            raise target_place.error(
                f"{target.text} moves in jumps, so its derivative says nothing and bounds nothing",
                "Use the method sobol for it.",
            )
    by_day = ExpressionReader(study, study.scenarios, study.scenarios[0], daily=True)
    daily = _read_targets(study, by_day, section.daily, place / "daily")
    # Sobol points are balanced in powers of two.
    draws = study.draws if exact_draws else 1 << (study.draws - 1).bit_length()
    draws = max(draws, _MIN_RESAMPLED) if study.given else draws
    return SensitivityRequest(
        methods,
        Targets(scalar, metrics, daily, by_day.measured(daily)),
        {
            name: _members(study, name, section.groups[name], place / "groups" / name)
            for name in section.groups
        },
        section.second_order,
        section.interval_width,
        draws,
        tuple(chosen),
        benefit,
        Targets(smooth, reader.measured(smooth)),
    )


def _default_targets(study: Study) -> tuple[list[str], str | None]:
    """Return the default targets, and the one among them that is the scenarios' benefit."""
    outputs = [Variable(name, name) for name in study.outputs]
    names = headline_metrics(replace(study, thresholds={}), outputs)
    if len(study.scenarios) == 1:
        return names, None
    benefit = f"change({Vocabulary.of_study(study).by_importance(names)[0]})"
    return [*names, benefit], benefit


def _read_targets(
    study: Study, reader: ExpressionReader, texts: Sequence[str], place: Place
) -> tuple[Expression, ...]:
    targets = tuple(reader.read(text, place, everywhere=False) for text in dict.fromkeys(texts))
    variables = reader.measured(targets)
    for target in targets:
        if not any(applies(study, i, target, variables) for i in range(len(study.scenarios))):
            raise place.error(
                f'"{target.text}" is the same in every draw, by its definition',
                "change() compares a scenario with the first, so it needs two scenarios."
                if baseline_names(target)
                else "Name a metric, such as an output's _final or _peak.",
            )
    return targets


def _is_smooth(study: Study, target: Expression, metrics: Sequence[Variable]) -> bool:
    """Whether a target is continuous. A measure's cost is not if a trigger starts it."""
    triggered = {
        label
        for scenario in study.scenarios
        for i, label in scenario.intervention_labels.items()
        if study.templates[i].trigger
    }
    return not has_jumps(target) and all(
        v.statistic in SMOOTH or (v.statistic in OF_INTERVENTION and v.source not in triggered)
        for v in metrics
        if v.name in target.names
    )


def _members(study: Study, group: str, names: Sequence[str], place: Place) -> list[str]:
    """Return a group's factors. A parameter's name stands for all of its strata."""
    factors = study.factors
    if group in factors or not names:
        raise place.error("a group needs a name of its own, and at least one member")
    for name in names:
        check_known(name, [*factors, *(f.partition("[")[0] for f in factors)], "unknown", place)
    return [factor for factor in factors if factor in names or factor.partition("[")[0] in names]


def _check_applies(study: Study, method: str, place: Place) -> None:
    if set(study.unknowns) <= {FIT_DRAW} and method != "elasticity":
        raise (study.place / "parameters").error(
            "nothing in this study is uncertain",
            "Give some parameters a distribution, or use the method elasticity.",
        )
    if len(study.unknowns) > MAX_UNKNOWNS:
        raise place.error(f"a sensitivity analysis takes at most {MAX_UNKNOWNS} unknowns")
    is_dependent, has_chance = study.given or study.correlations, study.layout.stochastic
    if method in ("sobol", "morris", "dgsm") and is_dependent:
        key, why = (
            ("draws_from", "given draws") if study.given else ("correlations", "correlations")
        )
        raise (study.place / key).error(
            f"the method {method} needs independent unknowns, and this study has {why}",
            "Use --method prcc." if has_chance else "Use Shapley effects: --method shapley.",
        )
    if has_chance and method in ("shapley", *DERIVATIVE_METHODS):
        raise (study.place / "stochastic").error(
            f"the method {method} does not apply to a stochastic study",
            "Use --method prcc." if is_dependent else "Use sobol, morris or prcc.",
        )
    if method == "prcc" and study.draws > prcc.MAX_DRAWS:
        raise place.error(
            f"the method prcc takes at most {prcc.MAX_DRAWS:,} draws", "Ask for fewer."
        )
