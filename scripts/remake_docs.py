"""Remake all that the docs take from the code: outputs, pictures, the API page and JSON Schemas.

python scripts/remake_docs.py                  # everything, which needs Chromium
python scripts/remake_docs.py docs/gallery.md  # only these pages
"""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
from browser import chromium, exploring, open_page
from manual.api_page import api_page
from manual.examples import ROOT, has_examples, pages, pictures_in, run_examples, with_outputs
from PIL import Image

from ensemble.decision.goal import GoalSection
from ensemble.inference.schema import FitSection
from ensemble.inputs.yaml.schema import Names, Text
from ensemble.language.schema import DwellEntry, ModelFile
from ensemble.sensitivity_analysis.request import SensitivitySection
from ensemble.study.distributions.distribution import JSON_SCHEMA
from ensemble.study.schema import StrataEntry, StudyFile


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


def save_small(source: Path, target: Path) -> None:
    """Save a picture with a palette, which takes a third of the bytes."""
    with Image.open(source) as image:
        small = image.convert("RGB").quantize(
            128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
        )
    small.save(target, optimize=True)


def remake_picture_of_the_explorer() -> None:
    path = ROOT / "results/figures/explore.png"
    with chromium() as browser, exploring(ROOT / "configs/interventions.yaml") as (url, _):
        open_page(page := browser.new_page(), url, 1366, 890)
        page.screenshot(path=path)
    save_small(path, path)


def remake_page(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, matplotlib.rc_context({"savefig.dpi": 120}):
        outputs = run_examples(text, Path(folder))
        for name in pictures_in(text):
            if (made := Path(folder, name)).exists():
                save_small(made, ROOT / "docs/pictures" / name)
    page.write_text(with_outputs(text, outputs), encoding="utf-8")
    stale = sum(output.is_stale for output in outputs)
    print(
        f"{page}: {stale} of {len(outputs)} outputs had changed" + ". Read the prose." * (stale > 0)
    )


def main(chosen: list[str]) -> None:
    (ROOT / "docs/api.md").write_text(api_page(), encoding="utf-8")
    if not chosen:
        for name, schema in json_schemas().items():
            (ROOT / f"docs/schemas/{name}.json").write_text(json.dumps(schema, indent=1) + "\n")
        remake_picture_of_the_explorer()
    for page in [Path(name).resolve() for name in chosen] or pages():
        if has_examples(page.read_text(encoding="utf-8")):
            remake_page(page)


if __name__ == "__main__":
    main(sys.argv[1:])
