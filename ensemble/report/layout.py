"""Lays a chart out as a drawing, in one pass: the margins follow from the lengths of the texts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble.report.basics import AXIS_COLOUR, BLUE, GREY, GRID_COLOUR, wrapped
from ensemble.report.charts import Bars, Chart, Panel
from ensemble.report.drawing import Area, Dots, Drawing, Stroke, Text, text_height, text_width
from ensemble.report.scales import Scale, finite_spans, time_scale, value_scale, visible_points
from ensemble.results.wording import sentence

POINTS = 72  # in an inch
_GAP, _TICK, _KEY_WIDTH, _LEAST_HEIGHT = 4.0, 3.5, 20.0, 45.0
_TITLE, _LEGEND = 11, 9  # sizes of text
_BOLD = 1.13  # how much wider bold text is
_BAR_ALPHA, _BAR_HEIGHT, _BLACK = 0.6, 0.65, "#000000"

Shapes = Iterator[Stroke | Area | Dots | Text]


class _Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    def area(self, colour: str, alpha: float) -> Area:
        left, top, right, bottom = self
        return Area(
            np.array([[left, top], [right, top], [right, bottom], [left, bottom]]), colour, alpha
        )


class _Axes(NamedTuple):
    """A panel's scales, and its texts. Those that a neighbour shows are empty."""

    x: Scale
    y: Scale
    title: str
    x_label: str
    y_label: str


def laid_out(chart: Chart) -> Drawing:
    width, size = POINTS * chart.width, 8 if chart.shared else 10
    title, title_size = (
        _fitted(sentence(chart.title), _BOLD * _TITLE, width - _GAP),
        9 if chart.shared else _TITLE,
    )
    all_axes = [_axes(chart, i) for i in range(len(chart.panels))]
    keys = {label: key for panel in chart.panels for label, key in _keys(panel) if label}
    legend = _legend(keys, width)
    above = text_height(title, _TITLE) + _GAP
    under = _GAP + max(_room_under(axes, size) for axes in all_axes)
    beside = _GAP + max(_room_beside(axes, size) for axes in all_axes)
    after = _GAP + max(_overhang(axes.x, size) for axes in all_axes)
    # Panels on one scale share the room for their labels.
    left, bottom = (beside, under) if chart.shared else (0, 0)
    inset, foot = beside - left, max(under - bottom, _TICK)
    column = (width - left) / chart.columns
    weight = 1 if chart.shared else _BOLD
    titles = [_fitted(axes.title, weight * title_size, column - inset) for axes in all_axes]
    over = max(text_height(text, title_size) for text in titles) + 1.5 * _GAP
    row = (POINTS * chart.height - above - bottom - legend.height) / chart.rows
    row = max(row, over + _LEAST_HEIGHT + foot)
    legend_top = above + chart.rows * row + bottom
    drawing = Drawing(width, legend_top + legend.height)
    drawing.shapes.append(Text(_GAP, (above + _GAP) / 2, title, _TITLE, "start", bold=True))
    for i, (panel, axes) in enumerate(zip(chart.panels, all_axes, strict=True)):
        x, y = left + i % chart.columns * column, above + i // chart.columns * row
        box = _Box(x + inset, y + over, x + column - after, y + row - foot)
        middle = box.top - _GAP - text_height(titles[i], title_size) / 2
        drawing.shapes += [
            Text(box.left, middle, titles[i], title_size, "start", not chart.shared),
            *_frame(
                axes, box, size, isinstance(panel, Bars), not chart.shared or not i % chart.columns
            ),
            *(_bars(panel, axes, box) if isinstance(panel, Bars) else _curves(panel, axes, box)),
        ]
    drawing.shapes += [_moved(shape, 0, legend_top) for shape in legend.shapes]
    drawing.shapes = [x for x in drawing.shapes if not isinstance(x, Text) or x.text]
    return drawing


def _fitted(text: str, size: float, width: float) -> str:
    """Wrap the text into as few lines as fit the width."""
    trials = (wrapped(text, letters) for letters in range(min(len(text), 100), 8, -1))
    return next((lines for lines in trials if text_width(lines, size) <= width), wrapped(text, 8))


def _axes(chart: Chart, index: int) -> _Axes:
    panel = chart.panels[index]
    x_label, y_label = (wrapped(sentence(text), 40) for text in (panel.x_label, panel.y_label))
    if isinstance(panel, Bars):
        x = value_scale([panel.low, panel.middle, panel.high], 3, from_zero=True)
        names = {float(row): name for row, name in panel.ticks.items()}
        return _Axes(x, Scale(len(panel.names) - 0.4, -0.6, names), "", x_label, y_label)
    alike = [p for p in (chart.panels if chart.shared else [panel]) if isinstance(p, Panel)]
    values = [line.y for p in alike for line in p.lines]
    values += [edge for p in alike for band in p.bands for edge in (band.low, band.high)]
    if panel.dots is None:
        x = time_scale(panel.x, (7, 4, 3)[chart.columns - 1] if chart.shared else 7)
    else:
        x, values = value_scale([panel.x], 7), [panel.dots]
    y = value_scale(values, 3 if chart.shared else 5, all(p.from_zero for p in alike))
    if chart.shared and index + chart.columns < len(chart.panels):
        x, x_label = x._replace(ticks=dict.fromkeys(x.ticks, "")), ""
    return _Axes(x, y, panel.title, "" if panel.is_dated else x_label, y_label)


def _ticks_height(scale: Scale, size: float) -> float:
    return _TICK + _GAP / 2 + max((text_height(x, size) for x in scale.ticks.values()), default=0)


def _ticks_width(scale: Scale, size: float) -> float:
    return _TICK + _GAP + max((text_width(x, size) for x in scale.ticks.values()), default=0)


def _room_under(axes: _Axes, size: float) -> float:
    return _ticks_height(axes.x, size) + _GAP + text_height(axes.x_label, size)


def _room_beside(axes: _Axes, size: float) -> float:
    return _ticks_width(axes.y, size) + _GAP + text_height(axes.y_label, size)


def _overhang(scale: Scale, size: float) -> float:
    """Return how far a tick's label may reach past the right end of its axis."""
    near = [text for x, text in scale.ticks.items() if scale.place(x, 0, 1) > 0.85]
    return max([_GAP, *(text_width(text, size) / 2 for text in near)])


def _segment(x0: float, y0: float, x1: float, y1: float, colour: str, width: float = 0.8) -> Stroke:
    return Stroke(np.array([[x0, y0], [x1, y1]]), colour, width)


def _frame(axes: _Axes, box: _Box, size: float, grid_is_upright: bool, names_y: bool) -> Shapes:
    """Yield the grid, the axes and their labels."""
    left, top, right, bottom = box
    for value, text in axes.x.ticks.items():
        x = float(axes.x.place(value, left, right))
        if grid_is_upright:
            yield _segment(x, top, x, bottom, GRID_COLOUR)
        yield _segment(x, bottom, x, bottom + _TICK, AXIS_COLOUR)
        yield Text(x, bottom + _TICK + (_GAP + text_height(text, size)) / 2, text, size)
    # Many names on several lines would run into each other.
    tallest = max((text_height(text, 1) for text in axes.y.ticks.values()), default=1)
    fitting = min(size, (bottom - top) / max(1, len(axes.y.ticks)) / tallest)
    for value, text in axes.y.ticks.items():
        y = float(axes.y.place(value, bottom, top))
        if not grid_is_upright:
            yield _segment(left, y, right, y, GRID_COLOUR)
        yield _segment(left - _TICK, y, left, y, AXIS_COLOUR)
        yield Text(left - _TICK - _GAP / 2, y, text * names_y, fitting, "end")
    yield Stroke(np.array([[left, top], [left, bottom], [right, bottom]]), AXIS_COLOUR, 0.8)
    y = bottom + _room_under(axes, size) - text_height(axes.x_label, size) / 2
    yield Text((left + right) / 2, y, axes.x_label, size)
    x = left - _room_beside(axes, size) + text_height(axes.y_label, size) / 2
    yield Text(x, (top + bottom) / 2, axes.y_label, size, upwards=True)


def _curves(panel: Panel, axes: _Axes, box: _Box) -> Shapes:
    x = axes.x.place(panel.x.astype("M8[D]") if panel.is_dated else panel.x, box.left, box.right)

    def points(values: np.ndarray, span: slice) -> np.ndarray:
        return visible_points(x[span], axes.y.place(values[span], box.bottom, box.top))

    for band in panel.bands:
        for span in finite_spans(band.low, band.high):
            outline = np.vstack([points(band.low, span), points(band.high, span)[::-1]])
            yield Area(outline, BLUE, band.alpha)
    for line in sorted(panel.lines, key=lambda line: line.layer):
        for span in finite_spans(line.y):
            yield Stroke(points(line.y, span), line.colour, line.width, line.dashes, line.alpha)
    if panel.dots is not None:
        dots = np.stack([x, axes.y.place(panel.dots, box.bottom, box.top)], axis=1)
        yield Dots(dots[np.isfinite(dots).all(1)], BLUE, 3, panel.dot_alpha)


def _bars(bars: Bars, axes: _Axes, box: _Box) -> Shapes:
    zero = float(axes.x.place(0, box.left, box.right))
    ends = axes.x.place(np.array([bars.low, bars.middle, bars.high]), box.left, box.right)
    for row, (low, middle, high) in enumerate(ends.T):
        top, y, bottom = axes.y.place(
            row + _BAR_HEIGHT * np.array([-0.5, 0, 0.5]), box.bottom, box.top
        )
        if np.isfinite(middle):
            yield _Box(zero, top, middle, bottom).area(BLUE, _BAR_ALPHA)
        if np.isfinite([low, high]).all():
            yield _segment(low, y, high, y, _BLACK, 1.2)
    yield _segment(zero, box.top, zero, box.bottom, GREY)


def _keys(panel: Panel | Bars) -> list[tuple[str, Stroke | Area]]:
    """Return each label with a sample of its mark, whose left end is at the origin."""
    patch, level = _Box(0, -3.2, _KEY_WIDTH, 3.2), np.array([[0, 0], [_KEY_WIDTH, 0]])
    if isinstance(panel, Bars):
        samples: list[Stroke | Area] = [patch.area(BLUE, _BAR_ALPHA), Stroke(level, _BLACK, 1.2)]
        return list(zip(panel.legend, samples, strict=False))
    return [
        *((band.label, patch.area(BLUE, band.alpha)) for band in panel.bands),
        *((x.label, Stroke(level, x.colour, x.width, x.dashes, x.alpha)) for x in panel.lines),
    ]


def _legend(keys: dict[str, Stroke | Area], width: float) -> Drawing:
    """Return the legend, centred, in as many columns as fit."""
    entries = [(wrapped(label, 30), key) for label, key in keys.items()]
    legend, indent = Drawing(width, 0), _KEY_WIDTH + 1.5 * _GAP
    for rows in range(1, len(entries) + 1):
        columns = [entries[first : first + rows] for first in range(0, len(entries), rows)]
        widths = [
            indent + max(text_width(text, _LEGEND) for text, _ in c) + 2 * _GAP for c in columns
        ]
        if sum(widths) <= width or len(columns) == 1:
            lefts = max(0, width - sum(widths)) / 2 + _GAP + np.cumsum(widths) - widths
            for x, column in zip(lefts, columns, strict=True):
                top = 0.0
                for text, key in column:
                    y = top + (height := text_height(text, _LEGEND) + 0.6 * _GAP) / 2
                    legend.shapes += [
                        _moved(key, x, y),
                        Text(x + indent, y, text, _LEGEND, "start"),
                    ]
                    legend.height = max(legend.height, (top := top + height) + _GAP)
            break
    return legend


def _moved(shape: Stroke | Area | Dots | Text, x: float, y: float) -> Stroke | Area | Dots | Text:
    if isinstance(shape, Text):
        return shape._replace(x=shape.x + x, y=shape.y + y)
    return shape._replace(points=shape.points + np.array([x, y]))
