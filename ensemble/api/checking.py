"""Checks a study file or a model file as far as a few trial draws can."""

from pathlib import Path
from typing import NamedTuple

from ensemble.api.options import Options
from ensemble.decision.goal import read_goal
from ensemble.inference import request as fit_request
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.language.reading import build_model
from ensemble.results.measurement import measures_of
from ensemble.self_check.check import check, review
from ensemble.sensitivity_analysis.request import read_request
from ensemble.study.reading import build_study
from ensemble.study.study import Study
from ensemble.sweep.monte_carlo import check_size, series_to_check


class CheckedFile(NamedTuple):
    """A valid file. For a model file, `study` is a study of the model's defaults."""

    study: Study
    is_model: bool


def check_file(path: Path) -> CheckedFile:
    data, place = read_yaml(path)
    if isinstance(data, dict) and "model" not in data and data.keys() & {"compartments", "flows"}:
        build_model(data, place, path.stem, path.parent)
        defaults = {"model": str(path.absolute())}
        return CheckedFile(
            _add_warnings(build_study(defaults, place, path.stem, path.parent)), True
        )
    study = build_study(data, place, path.stem, path.parent)
    check_size(study, measures_of(study), Options().compute(study.layout.stochastic))
    if study.data.get("goal") or study.decisions:
        read_goal(study)
    if study.data.get("sensitivity"):
        read_request(study)
    if study.data.get("fit") and not study.given:
        study.warnings.extend(
            review(study, [*fit_request.read_request(study).outputs, *study.outputs])
        )
        return CheckedFile(study, is_model=False)
    return CheckedFile(_add_warnings(study), is_model=False)


def _add_warnings(study: Study) -> Study:
    """Add the warnings that the self-check of `run` would give, and return the study."""
    compute, series = (
        Options().compute(study.layout.stochastic),
        series_to_check(study, measures_of(study)),
    )
    study.warnings.extend(check(study, compute, series, may_widen=True).warnings)
    return study
