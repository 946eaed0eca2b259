"""Reads a study's `sensitivity` section, and checks that its methods apply to the study."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, get_args

from pydantic import Field

from ensemble.inputs.place import Place
from ensemble.inputs.yaml.schema import Flag, Names, Number, Strict, Text, validate
from ensemble.language.values import check_known
from ensemble.results.cautions import headline_metrics
from ensemble.results.measurement import OF_OUTPUT, OF_THRESHOLD, Variable, outbreak_metrics
from ensemble.sensitivity_analysis import prcc
from ensemble.study.probing import check_series_last_for_run
from ensemble.study.study import Study

MethodName = Literal["sobol", "morris", "prcc", "dgsm", "elasticity", "shapley"]
METHODS = get_args(MethodName)
DERIVATIVE_METHODS = ("dgsm", "elasticity")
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
    targets: tuple[Variable, ...]
    groups: dict[str, list[str]]
    second_order: bool
    daily: tuple[str, ...]
    interval_width: float | None
    draws: int
    #: The targets that were named, if any were.
    chosen: tuple[str, ...]

    def targets_of(self, method: str) -> list[Variable]:
        """Return the targets that a method can take. Derivatives need continuous ones."""
        return [
            t for t in self.targets if method not in DERIVATIVE_METHODS or t.statistic in SMOOTH
        ]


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
        if getattr(section, key) and "sobol" not in methods and "sobol" not in section.methods:
            raise (place / key).error(f'"{key}" applies to the method sobol', "Add that method.")

    # With `by`, a sweep calls an output's total OUTPUT_total. A model's own name takes precedence.
    stems = {f"{o}_total": o for o in study.model.observable if study.by}
    stems |= {o: o for o in study.model.observable}
    catalogue = {f"{stem}_{s}": (o, s) for stem, o in stems.items() for s in OF_OUTPUT}
    catalogue |= {f"{n}_{s}": (n, s) for n in study.thresholds for s in OF_THRESHOLD}
    catalogue |= {v.name: (v.source, "final") for v in outbreak_metrics(study)}
    chosen_targets = list(dict.fromkeys(targets or section.targets))
    for name in chosen_targets:
        check_known(name, catalogue, "target", target_place)
        if set(methods) & set(DERIVATIVE_METHODS) and catalogue[name][1] not in SMOOTH:
            raise target_place.error(
                f"{name} moves in jumps, so its derivative says nothing and bounds nothing",
                "Use the method sobol for it.",
            )
    names = chosen_targets or headline_metrics(
        replace(study, thresholds={}), [Variable(n, n) for n in study.outputs]
    )
    for output in section.daily:
        check_known(output, study.model.observable, "output", place / "daily")
    # Sobol points are balanced in powers of two.
    draws = study.draws if exact_draws else 1 << (study.draws - 1).bit_length()
    draws = max(draws, _MIN_RESAMPLED) if study.given else draws
    return SensitivityRequest(
        methods,
        tuple(Variable(name, *catalogue[name]) for name in names),
        {
            name: _members(study, name, section.groups[name], place / "groups" / name)
            for name in section.groups
        },
        section.second_order,
        tuple(dict.fromkeys(section.daily)),
        section.interval_width,
        draws,
        tuple(chosen_targets),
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
    if not study.unknowns and method != "elasticity":
        raise (study.place / "parameters").error(
            "nothing in this study is uncertain",
            "Give some parameters a distribution, or use the method elasticity.",
        )
    if len(study.unknowns) > MAX_UNKNOWNS:
        raise place.error(f"a sensitivity analysis takes at most {MAX_UNKNOWNS} unknowns")
    if method in ("sobol", "morris", "dgsm") and (study.given or study.correlations):
        key, why = (
            ("draws_from", "given draws") if study.given else ("correlations", "correlations")
        )
        raise (study.place / key).error(
            f"the method {method} needs independent unknowns, and this study has {why}",
            "Use Shapley effects: --method shapley.",
        )
    if study.layout.stochastic and method in ("shapley", *DERIVATIVE_METHODS):
        raise (study.place / "stochastic").error(
            f"the method {method} does not apply to a stochastic study",
            "Use sobol, morris or prcc.",
        )
    if method == "prcc" and study.draws > prcc.MAX_DRAWS:
        raise place.error(
            f"the method prcc takes at most {prcc.MAX_DRAWS:,} draws", "Ask for fewer."
        )
