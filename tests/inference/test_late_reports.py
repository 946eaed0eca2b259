"""The correction for late reports, on data whose delays are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from revised_data import FINAL, study_of, vintages

from ensemble.inference.regions import read_regions
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study


@pytest.fixture
def regions_of(tmp_path):
    def run(rows, until=None, **observe):
        study = read_study(study_of(rows, tmp_path / "data.csv", **observe))
        return read_regions(study, read_request(study, until=until))

    return run


def test_each_region_gets_its_own_steady_delay_back(regions_of):
    slow, prompt = regions_of(vintages({"slow": [0.6, 0.9], "prompt": []}))
    assert slow.reports["cases"].value[-1] == round(0.6 * FINAL[-1])
    for region in (slow, prompt):
        assert_allclose(region.observations["cases"].value, FINAL[-5:], rtol=0.002)
        assert region.late_variance["cases"].max() < 1e-5


def test_running_totals_are_corrected_by_their_increases(regions_of):
    rows = vintages({"a": [0.6]})
    rows["cases"] = rows.groupby("as_of").cases.cumsum()
    (region,) = regions_of(rows, values="cumulative")
    assert_allclose(region.observations["cases"].value, FINAL[-5:], rtol=0.002)
    assert region.completed["cases"].value[-1] == pytest.approx(FINAL.sum(), rel=0.001)


def test_proportions_are_corrected_like_counts(regions_of):
    rows = vintages({"a": [0.5]})
    (region,) = regions_of(rows.assign(cases=rows.cases / 1e6), values="levels", errors="lognormal")
    assert_allclose(region.observations["cases"].value, FINAL[-6:] / 1e6, rtol=0.002)


def test_a_missing_version_does_not_pass_for_a_larger_revision(regions_of):
    rows = vintages({"a": [0.6, 0.9]})
    (region,) = regions_of(rows[rows.as_of != "2024-12-18"])
    assert_allclose(region.observations["cases"].value, FINAL[-5:], rtol=0.002)


def test_the_stated_uncertainty_is_that_of_the_errors(regions_of):
    regions = regions_of(vintages({f"p{i}": [0.7] for i in range(100)}, scatter=0.15))
    errors = np.log([region.observations["cases"].value[-1] / FINAL[-1] for region in regions])
    sd = np.sqrt([region.late_variance["cases"][-1] for region in regions])
    # Three standard errors of 100 values.
    assert abs(errors.mean()) < 0.045 and 0.79 < (errors / sd).std() < 1.21
    assert sd.mean() == pytest.approx(0.15, rel=0.15)


def test_later_versions_change_nothing(regions_of):
    rows = vintages({"a": [0.6], "b": [0.8]}, scatter=0.1)
    altered = rows.assign(cases=rows.cases.where(rows.as_of <= "2024-12-07", rows.cases * 3))
    for first, second in zip(*(regions_of(r, "2024-12-07") for r in (rows, altered)), strict=True):
        np.testing.assert_equal(first.identity, second.identity)
        assert first.observations["cases"].value[-1] > first.reports["cases"].value[-1]


def test_without_earlier_versions_it_says_so(regions_of):
    rows = vintages({"a": [0.6]})
    last = rows[rows.as_of == rows.as_of.max()]
    for own in (last, last.drop(columns="as_of")):
        (region,) = regions_of(own)
        assert region.observations["cases"].value[-1] == round(0.6 * FINAL[-1])
        assert any("not corrected for late reports" in str(note) for note in region.notes)
