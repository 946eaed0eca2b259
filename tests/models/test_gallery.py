"""The gallery's studies, as `run` gives them, against independent solutions."""

import runpy

import pytest
from support import CONFIGS, assert_close_to_peak

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


@pytest.mark.parametrize(
    ("study", "reference", "outputs"),
    [
        pytest.param(
            "measles",
            "measles_yearly_ageing",
            lambda x: {"susceptible": x[:, 0], "infectious": x[:, 2]},
            marks=pytest.mark.slow,
        ),
        ("commuters", "commuters", lambda x: {"susceptible": x[:, 0], "infectious": x[:, 1]}),
        pytest.param(
            "vaccine_priority",
            "vaccine_priority",
            lambda x: {
                "vaccinated": x[:, 1].sum(1),
                "infectious": x[:, :, 2].sum(1),
                "recovered": x[:, :, 3].sum(1),
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_short_model_is_within_half_a_percent(shared, study, reference, outputs):
    assert len((CONFIGS / "models" / f"{study}.yaml").read_text().splitlines()) < 40
    result = ensemble.run(CONFIGS / f"{study}.yaml")
    assert result.attrs["engine"] == "fused"
    solved = runpy.run_path(str(shared / "references" / f"{reference}.py"))["solve"]()
    for name, exact in outputs(solved).items():
        found = result["prior_predictive"][name].values[0, 0, 0]
        for stratum in range(exact.shape[1]):
            assert_close_to_peak(found[:, stratum], exact[:, stratum], 0.005)
