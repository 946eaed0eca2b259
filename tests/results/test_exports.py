import csv
import itertools

import numpy as np
import xarray as xr

from ensemble.results.exports import write_table


def test_a_table_reads_back_exactly_whatever_its_labels_and_dimensions(tmp_path):
    names, ages, dates = ['a, "b"', "two\nlines"], ["0-4", "5+"], ["2020-02-29", "2020-03-01"]
    values = np.array([0.0, -0.0, np.nan, np.inf, 1 / 3, 1e22, 1 / 3, 2]).reshape(2, 2, 2)
    dataset = xr.Dataset(
        {"x": (("scenario", "day", "age"), values), "n": ("scenario", [3, 4])},
        {"scenario": names, "day": [0, 1], "age": ages, "date": ("day", np.array(dates, "M8[s]"))},
    )
    write_table(tmp_path / "table.csv", dataset, "output")
    with (tmp_path / "table.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    texts = ["0", "-0", "", "inf", str(1 / 3), "1e+22", str(1 / 3), "2"]
    cells = zip(itertools.product(names, range(2), ages), texts, strict=True)
    assert header == ["output", "scenario", "day", "age", "date", "value"]
    assert rows[:8] == [["x", name, str(day), age, dates[day], x] for (name, day, age), x in cells]
    assert rows[8:] == [["n", names[0], "", "", "", "3"], ["n", names[1], "", "", "", "4"]]
