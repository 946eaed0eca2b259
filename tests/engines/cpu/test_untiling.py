import numpy as np
import pytest

from ensemble.engines.cpu import untiling


@pytest.mark.parametrize(("dtype", "lanes"), [("f4", 16), ("f8", 4)])
def test_the_native_transpose_is_numpys(monkeypatch, dtype, lanes):
    monkeypatch.setattr(untiling, "_FEWEST_VALUES", 0)
    for series in (7, 8, 21):
        rows = np.random.default_rng(0).random((3, series, lanes), dtype)
        untiling.untile(rows, out := np.empty((3, lanes, series), dtype))
        np.testing.assert_array_equal(out, rows.transpose(0, 2, 1))
