import pytest

from ensemble.inputs.series.reading import read_series


@pytest.fixture
def read(tmp_path):
    def read(text, columns=("cases",), encoding="utf-8", **options):
        path = tmp_path / "data.csv"
        path.write_text(text, encoding=encoding)
        return read_series(path, columns, **options)

    return read
