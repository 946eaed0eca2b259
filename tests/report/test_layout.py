"""The report's own drawings, read back from their SVG."""

import io
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

from ensemble.report.basics import GRID_COLOUR
from ensemble.report.charts import Band, Bars, Chart, Line, Panel
from ensemble.report.layout import laid_out
from ensemble.report.scales import time_scale, value_scale, visible_points

RED = "#ff0000"


def read(chart):
    """Return the points of the drawing's paths by colour, and its texts."""
    root, paths = ElementTree.fromstring(laid_out(chart).svg()), {}
    for path in root.findall("{*}path"):
        points = np.array(path.get("d")[1:].split(), int).reshape(-1, 2).cumsum(0)
        paths.setdefault(path.get("stroke") or path.get("fill"), []).append(points)
    return paths, [text.text for text in root.findall("{*}text")]


def test_a_curve_read_against_its_grid_gives_its_values_and_breaks_where_it_has_none():
    days = np.arange(101)
    values = np.where((days > 40) & (days < 50), np.nan, 300 + 250 * np.sin(days / 5))
    paths, texts = read(Chart("", [Panel(days, [Line(values, colour=RED)], from_zero=True)], 4))
    grid, (before, after) = paths[GRID_COLOUR], paths[RED]
    assert texts[6:9] == ["0", "200", "400"]
    (left, zero), (right, _), step = *grid[0], grid[1][0, 1] - grid[0][0, 1]
    x, y = np.vstack([before, after]).T
    day = np.rint(100 * (x - left) / (right - left)).astype(int)
    assert (day[len(before) - 1], day[len(before)], day[-1]) == (40, 50, 100)
    np.testing.assert_allclose(200 * (y - zero) / step, values[day], atol=1)


def test_a_long_curve_is_thinned_without_losing_a_spike():
    rng = np.random.default_rng(0)
    x, y, spikes = np.linspace(0, 300, 36_501), rng.normal(size=36_501), np.arange(7, 36_501, 499)
    y[spikes] = rng.choice([-1, 1], len(spikes)) * rng.uniform(10, 50, len(spikes))
    points = visible_points(x, y)
    assert len(points) < 1300 and points[[0, -1], 0].tolist() == [0, 300]
    assert set(y[spikes]) <= set(points[:, 1]) <= set(y)


@pytest.mark.parametrize(
    ("first", "days", "labels"),
    [
        ("2020-01-01", 1095, ["2020", "Jul", "2021", "Jul", "2022", "Jul"]),
        ("2020-02-27", 3, ["27 Feb\n2020", "28 Feb", "29 Feb", "1 Mar"]),
        ("2021-03-15", 120, ["Apr\n2021", "May", "Jun", "Jul"]),
        ("1951-06-01", 36_500, ["1960", "1980", "2000", "2020", "2040"]),
    ],
)
def test_dates_fall_on_the_calendar(first, days, labels):
    dates = (np.datetime64(first) + np.arange(days + 1)).astype("M8[ns]")
    assert list(time_scale(dates, 7).ticks.values()) == labels


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "ends", [(0, 0), (5, 5), (-3, -1), (1e6, 1e6 + 1), (0, 1e-40), (0, 3e38), (np.nan, np.inf)]
)
def test_any_values_and_names_give_a_drawing_with_distinct_ticks(ends):
    values, name = np.array(ends, np.float32), "<a> & \x01\ud800 " + "w" * 300
    labels = list(value_scale([values], 5).ticks.values())
    assert len(set(labels)) == len(labels) >= 2
    panel = Panel(np.arange(2), [Line(values, name, dashes=":")], [Band(values, values, name, 0.2)])
    dots = Panel(values, dots=values, y_label=name)
    chart = Chart(name, [panel, dots, Bars([name, ""], values, values, values, name)], 9)
    assert any(text.startswith("<a> &") for text in read(chart)[1] if text)
    assert Image.open(io.BytesIO(laid_out(chart).png())).width == 720
