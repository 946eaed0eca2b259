"""The studies and the manual of version 1.0.0 still work.

examples.tar.gz has its configs and docs, and in peaks.json what it gave for 64 draws of each study.
"""

import json
import tarfile

import numpy as np
import pytest
from manual.examples import BLOCK, has_examples, pages, run_examples
from support import STORED, unpacked

import ensemble

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")]


def code_in(text):
    return {block["code"] for block in BLOCK.finditer(text) if block["language"] != "text"}


def pages_whose_examples_have_changed():
    """test_docs.py runs the others, as they still stand in the manual."""
    now = [code_in(page.read_text(encoding="utf-8")) for page in pages()]
    with tarfile.open(STORED / "examples.tar.gz") as archive:
        for name in sorted(name for name in archive.getnames() if name.endswith(".md")):
            then = archive.extractfile(name).read().decode()
            if has_examples(then) and not any(code_in(then) <= code for code in now):
                yield name


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpacked("examples", tmp_path_factory.mktemp("release"))


def test_its_studies_give_what_they_gave(release):
    recorded = json.loads((release / "peaks.json").read_text())
    assert set(recorded) == {path.name for path in release.glob("configs/*.yaml")}
    for name, peaks in recorded.items():
        metrics = ensemble.run(release / "configs" / name, draws=64)["metrics"]
        for metric, expected in peaks.items():
            found = metrics[metric].mean(["chain", "draw"])
            np.testing.assert_allclose(found, expected, rtol=1e-3, err_msg=f"{name}: {metric}")


@pytest.mark.parametrize("page", list(pages_whose_examples_have_changed()))
def test_its_manuals_examples_run(release, page, tmp_path, shared):
    run_examples((release / page).read_text(encoding="utf-8"), tmp_path, release / "configs")
