"""A fit's command prints from memory, and must say what its stored result says."""

import pytest
from support import said

import ensemble
from ensemble.api.notebook import headline

STUDY = """
model: sir
draws: 200
start_date: 2020-03-01
parameters:
  R0: {uniform: [1.5, 4]}
  infectious_days: {gamma: {mean: 4, sd: 1}}
fit:
  data: cases.csv
  region: place
  method: laplace
  observe:
    cases: {output: infections, values: counts}
  forecast: {days: 14}
"""


@pytest.mark.medium
@pytest.mark.parametrize("places", [["b"], ["b", "A"]])
def test_the_command_prints_what_the_stored_result_shows(tmp_path, places):
    rows = [f"2020-03-{d:02},{p},{int(5 * 1.2**d) + d % 3}" for p in places for d in range(2, 25)]
    (tmp_path / "cases.csv").write_text("\n".join(["date,place,cases", *rows]))
    (tmp_path / "study.yaml").write_text(STUDY)
    printed = said("fit", tmp_path / "study.yaml", "-o", tmp_path / "out", "--no-report")
    shown = headline(ensemble.load(tmp_path / "out"))
    assert "The forecast for" in shown
    assert printed.split()[: len(shown.split())] == shown.split()
