"""Large models keep their arrays as loops."""

import numpy as np
import pytest
from peers import places
from support import assert_close_to_peak, curves, everything_in_loops

from ensemble.engines.cpu.fused import FusedEngine
from ensemble.results.measurement import Measurement, measures_of
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study


@pytest.mark.parametrize("sparse", [True, False])
def test_sixteen_ages_by_fifty_places(tmp_path, sparse):
    study = places.study(50, sparse, tmp_path) | {"draws": 2}
    found = curves(study, "fused", "float32")
    r0 = Draws(read_study(study))(range(2))["R0"]
    expected = np.asarray(places.plain_vmap(*places.matrices(50, sparse))(r0))
    for i, name in enumerate(found):
        assert_close_to_peak(found[name][0, :, 1:], expected[..., i], 2e-4)


def test_the_code_does_not_grow_with_the_places(tmp_path):
    def operations(count):
        study = read_study(places.study(count, True, tmp_path))
        measures = measures_of(study)
        measurement = Measurement(study, measures.metrics + measures.breakdowns, measures.series)
        return len(FusedEngine(measurement.program(np.dtype("float32")))._kernel.live)

    assert operations(200) == operations(20)


@pytest.mark.parametrize(
    "study",
    [
        {
            "model": "age_triage",
            "strata": {"sex": ["f", "m"]},
            "by": ["age"],
            "outputs": ["dead", "R_t"],
        },
        {"model": "seir", "dwell": {"exposed": {"gamma": {"mean": {"uniform": [3, 5]}, "sd": 2}}}},
        {"model": "seir_testing", "parameters": {"delay_order": {"integers": [1, 9]}}},
    ],
)
def test_loops_give_what_the_written_out_step_gives(study):
    study = {**study, "days": 60, "draws": 4}
    expected = curves(study)
    with everything_in_loops():
        found = curves(study)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-11)
