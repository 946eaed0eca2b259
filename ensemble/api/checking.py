"""Checks a file of either kind, as far as can be done without running it."""

from pathlib import Path

from ensemble.api.options import Options
from ensemble.inference import request as fit_request
from ensemble.inputs.yaml_file import read_yaml
from ensemble.language.model import Model
from ensemble.language.reading import build_model
from ensemble.sensitivity_analysis.request import read_request
from ensemble.study.reading import build_study
from ensemble.study.study import Study
from ensemble.sweep.monte_carlo import check_size


def check_file(path: Path) -> Study | Model:
    data, place = read_yaml(path)
    if isinstance(data, dict) and "model" not in data and data.keys() & {"compartments", "flows"}:
        model = build_model(data, place, path.stem)
        build_study({"model": str(path.absolute())}, place, path.stem, path.parent)
        return model
    study = build_study(data, place, path.stem, path.parent)
    check_size(study, Options().compute(study.layout.stochastic))
    if study.data.get("sensitivity"):
        read_request(study)
    if study.data.get("fit") and not study.given:
        fit_request.read_request(study)
    return study
