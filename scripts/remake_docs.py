"""Remake the files in the docs that come from the code: JSON Schemas and the README's picture."""

import json
from pathlib import Path
from typing import Any

from browser import chromium, exploring, open_page

from ensemble.decision.goal import GoalSection
from ensemble.inference.schema import FitSection
from ensemble.inputs.yaml.schema import Names, Text
from ensemble.language.schema import DwellEntry, ModelFile
from ensemble.sensitivity_analysis.request import SensitivitySection
from ensemble.study.distributions.distribution import JSON_SCHEMA
from ensemble.study.schema import StrataEntry, StudyFile

ROOT = Path(__file__).parent.parent


class WholeStudyFile(StudyFile):
    """A study of an epidemic model."""

    # The package checks these sections only where it uses them.
    model: Text | ModelFile
    dwell: dict[Text, DwellEntry | Text] = {}  # noqa: RUF012
    strata: dict[Text, StrataEntry | Names] = {}  # noqa: RUF012
    sensitivity: SensitivitySection | None = None
    fit: FitSection | None = None
    goal: GoalSection | None = None


def json_schemas() -> dict[str, dict[str, Any]]:
    study = WholeStudyFile.model_json_schema()
    # Values by stratum can take any shape, so this only helps an editor to complete.
    study["properties"]["parameters"]["additionalProperties"] = {"anyOf": [JSON_SCHEMA, {}]}
    return {"study": study, "model": ModelFile.model_json_schema()}


def picture_of_the_explorer(path: Path) -> None:
    with chromium() as browser, exploring(ROOT / "configs/interventions.yaml") as (url, _):
        open_page(page := browser.new_page(), url, 1366, 890)
        page.screenshot(path=path)


if __name__ == "__main__":
    for name, schema in json_schemas().items():
        (ROOT / f"docs/schemas/{name}.json").write_text(json.dumps(schema, indent=1) + "\n")
    picture_of_the_explorer(ROOT / "results/figures/explore.png")
