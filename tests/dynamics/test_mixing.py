import numpy as np
import pytest
from support import curve


@pytest.mark.parametrize(("places", "block", "coupling"), [(50, 1, 1e-5), (12, 3, 1e-3)])
def test_the_reproduction_number_of_places_that_hardly_meet(places, block, coupling):
    within = np.kron(np.diag([10] + [9.8] * (places // block - 1)), np.ones((block, block)))
    matrix = within + coupling
    study = {
        "model": "sir",
        "days": 60,
        "strata": {
            "place": {
                "labels": [f"p{i}" for i in range(places)],
                "values": {"population": [1000] * places},
            }
        },
        "contacts": matrix.tolist(),
        "outputs": ["R_t", "susceptible"],
        "by": ["place"],
        "parameters": {"initial_infectious": 100},
    }
    found = curve(study)
    radius = np.abs(np.linalg.eigvals(matrix * found["susceptible"][:, None] / 1000)).max(1)
    np.testing.assert_allclose(
        found["R_t"], 2 * radius / np.linalg.eigvalsh(matrix).max(), rtol=5e-4
    )
