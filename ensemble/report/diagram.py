"""A model's compartments and flows, laid out from top to bottom."""

import json
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.errors import InputError
from ensemble.report.basics import BLUE, GREY, WIDTH, wrapped
from ensemble.report.drawing import Area, Drawing, Stroke, Text, text_height, text_width
from ensemble.report.layout import POINTS

MOST_COMPARTMENTS = 40
_MOST_NOTES = 12
_ROW_HEIGHT = 0.75  # inches
Edge = tuple[str, str]


class Diagram:
    """The boxes and arrows of a result's model.

    Attributes:
        positions: Each box's share of the width, and its row.
        labels: Each box's text. That of the world outside the model is empty.
        colours: The colours of each box's face and edge.
        arrows: Each arrow's ends and curvature, and whether it is an event.
        notes: The moves between strata, which an arrow cannot show.
    """

    def __init__(self, result: xr.DataTree) -> None:
        described = json.loads(result.attrs["description"])
        names = list(described["compartments"])
        if not 0 < len(names) <= MOST_COMPARTMENTS:
            raise InputError(
                f"a flow diagram needs a model file with 1 to {MOST_COMPARTMENTS} compartments"
            )
        flows, events = (
            [(a or f"(into {b})", b or f"(out of {a})") for a, b in described.get(key, [])]
            for key in ("flows", "events")
        )
        edges, notes = list(dict.fromkeys(flows + events)), described.get("moves", [])
        if len(notes) > _MOST_NOTES:
            notes[_MOST_NOTES - 1 :] = [f"and {len(notes) - _MOST_NOTES + 1} more"]
        outside = [
            end for end in dict.fromkeys(end for edge in edges for end in edge) if end not in names
        ]
        rows = _rows(names + outside, edges)
        self.positions, self.rows, widest = _positions(rows, edges), len(rows), max(map(len, rows))
        self.width = WIDTH * max(1, widest / 6)
        self.height = _ROW_HEIGHT * len(rows) + 0.2 + 0.2 * len(notes)
        self.text_size = 10 if widest < 4 else 7.5
        self.notes = "\n".join(wrapped(note, 70) for note in notes)
        self.labels = {x: wrapped(x.replace("_", " "), 15) * (x in names) for x in self.positions}
        self.colours = {
            name: ("#fbe8c8", "#E69F00") if name in described["limited"] else ("#dcecf6", BLUE)
            for name in self.positions
        }
        self.arrows = [
            (a, b, _bend(self.positions, a, b, (b, a) in edges), (a, b) in events) for a, b in edges
        ]

    def drawing(self) -> Drawing:
        width, row, size = POINTS * self.width, POINTS * _ROW_HEIGHT, self.text_size
        notes = text_height(self.notes, 9)
        drawing, boxes = Drawing(width, row * self.rows + notes + 4), {}
        for name, (x, y) in self.positions.items():
            label, centre = self.labels[name], np.array([width * x, row * (y + 0.5)])
            half = np.array([text_width(label, size), text_height(label, size)]) / 2 + 0.4 * size
            boxes[name], (face, edge) = (centre, half), self.colours[name]
            outline = centre + _rounded_box(half, 0.4 * size)
            drawing.shapes += [Area(outline, face), Stroke(outline, edge, 1)]
            drawing.shapes.append(Text(centre[0], centre[1], label, size))
        for source, target, bend, is_event in self.arrows:
            drawing.shapes += _arrow([boxes[source], boxes[target]], bend, is_event)
        drawing.shapes.append(Text(width / 2, row * self.rows + notes / 2, self.notes, 9))
        return drawing


def _rounded_box(half: np.ndarray, radius: float) -> np.ndarray:
    """Return the closed outline of a box about the origin."""
    angles = np.pi / 2 * (np.arange(4)[:, None] + np.linspace(0.01, 0.99, 6)).ravel()
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    outline = np.sign(directions) * (half - radius) + radius * directions
    return np.vstack([outline, outline[0]])


def _arrow(
    boxes: list[tuple[np.ndarray, np.ndarray]], bend: float, is_dashed: bool
) -> Iterator[Stroke | Area]:
    """Yield an arrow's shaft and head, cut at the two boxes, each a centre and half a size."""
    curve = _arc(boxes[0][0], boxes[1][0], -bend, 200)
    for centre, half in boxes:
        curve = curve[(np.abs(curve - centre) > half + 2).any(1)]
    if len(curve) > 1:
        along = (curve[-1] - curve[-2]) / np.hypot(*curve[-1] - curve[-2])
        base, across = curve[-1] - 6 * along, 2.8 * along[::-1] * [1, -1]
        shaft = curve[np.hypot(*(curve - curve[-1]).T) > 6][::5]
        yield Stroke(np.vstack([shaft, base]), GREY, 1, "--" if is_dashed else "-")
        yield Area(np.array([curve[-1], base + across, base - across]), GREY)


def _arc(start: np.ndarray, end: np.ndarray, bend: float, points: int) -> np.ndarray:
    """Return points of the quadratic Bezier curve that matplotlib calls "arc3"."""
    along = np.linspace(0, 1, points)[:, None]
    control = (start + end) / 2 + bend * (end - start)[::-1] * [1, -1]
    return (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end


def _rows(names: list[str], edges: list[Edge]) -> list[list[str]]:
    """Put each compartment in a row below its sources, ignoring edges that close a cycle."""
    below: dict[str, set[str]] = {name: {name} for name in names}
    forward = []
    for source, target in edges:
        if source not in below[target]:
            forward.append((source, target))
            for reached in below.values():
                if source in reached:
                    reached |= below[target]
    depth = dict.fromkeys(names, 0)
    for _ in names:
        for source, target in forward:
            depth[target] = max(depth[target], depth[source] + 1)
    rows = defaultdict(list)
    for name in names:
        rows[depth[name]].append(name)
    return [rows[level] for level in sorted(rows)]


def _positions(rows: list[list[str]], edges: list[Edge]) -> dict[str, tuple[float, float]]:
    """Return each box's (x, row). A flow that skips a row gets a gap in it for its arrow."""
    level = {name: y for y, row in enumerate(rows) for name in row}
    positions: dict[str, tuple[float, float]] = {}
    for y, row in enumerate(rows):
        wanted = {}
        for name in row:
            sources = [
                positions[source][0]
                for source, target in edges
                if target == name and source in positions
            ]
            wanted[name] = float(np.mean(sources)) if sources else 0.5
        passing = {f"({s})": positions[s][0] for s, t in edges if level[s] < y < level[t]}
        order = sorted([*passing.items(), *wanted.items()], key=lambda item: item[1])
        widths = np.array([1.0 if name in wanted else 0.3 for name, _ in order])
        centres = (np.cumsum(widths) - widths / 2) / widths.sum()
        positions |= {
            name: (x, y) for (name, _), x in zip(order, centres, strict=True) if name in wanted
        }
    return positions


def _bend(
    positions: dict[str, tuple[float, float]], source: str, target: str, two_way: bool
) -> float:
    """Return the least curvature at which an arrow clears other boxes and any reverse arrow."""
    scale = np.array([WIDTH, -_ROW_HEIGHT])
    start, end = (np.array(positions[name]) * scale for name in (source, target))
    others = np.array(
        [place for name, place in positions.items() if name not in (source, target)]
    ).reshape(-1, 2)
    bends = (0.0, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5, 0.8, -0.8)[int(end[1] >= start[1]) :]
    # Opposite arrows that bend the same way pass on opposite sides.
    for bend in (0.35, 0.5, 0.8) if two_way else bends:
        curve = _arc(start, end, bend, 30)
        if not (np.abs(curve[:, None] - others * scale) < [0.6, 0.2]).all(-1).any():
            return bend
    return 0.35 * bool(two_way or end[1] >= start[1])
