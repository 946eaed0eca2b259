"""A model's compartments and flows, drawn from top to bottom."""

import json
from collections import defaultdict

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from ensemble.errors import InputError
from ensemble.report import style
from ensemble.report.style import styled

MOST_COMPARTMENTS = 40
_MOST_NOTES = 12
Edge = tuple[str, str]


@styled
def flow_diagram(result: xr.DataTree, *, ax: Axes | None = None) -> Figure:
    """Draw the model's compartments and flows.

    Compartments whose people compete for beds are orange, and a dot stands for the world outside
    the model. Events are dashed. Moves between strata, which an arrow cannot show, are listed
    below.

    Args:
        result: Any result whose model file has 1 to 40 compartments.
        ax: The axes to draw on. The default is a new figure.

    Returns:
        A matplotlib figure.
    """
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
    positions = _positions(rows, edges)
    widest = max(map(len, rows))
    width, height = style.WIDTH * max(1, widest / 6), 0.75 * len(rows) + 0.2 + 0.2 * len(notes)
    figure, axes = style.new_axes("", height, width=width, ax=ax)
    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    axes.set_axis_off()
    if notes:
        style.caption(axes, "\n".join(style.wrapped(note, 100) for note in notes))
    boxes = {}
    for name, (x, y) in positions.items():
        limited = name in described["limited"]
        face, edge = ("#fbe8c8", "#E69F00") if limited else ("#dcecf6", style.BLUE)
        label = "" if name in outside else style.wrapped(name.replace("_", " "), 15)
        box = {"boxstyle": "round,pad=0.4" if label else "circle,pad=0.3", "fc": face, "ec": edge}
        text = axes.text(
            x,
            y,
            label or " ",
            ha="center",
            va="center",
            bbox=box,
            fontsize=10 if widest < 4 else 7.5,
        )
        boxes[name] = text.get_bbox_patch()
    figure.draw_without_rendering()  # Arrows are cut at the boxes, which get their sizes here.
    for source, target in edges:
        bend = _bend(positions, source, target, (target, source) in edges)
        arrow = FancyArrowPatch(
            positions[source],
            positions[target],
            patchA=boxes[source],
            patchB=boxes[target],
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle="-|>",
            mutation_scale=11,
            color=style.GREY,
            linestyle="dashed" if (source, target) in events else "solid",
            zorder=4,
        )
        axes.add_patch(arrow)
    return figure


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
    scale = np.array([style.WIDTH, -0.75])
    start, end = (np.array(positions[name]) * scale for name in (source, target))
    others = np.array(
        [place for name, place in positions.items() if name not in (source, target)]
    ).reshape(-1, 2)
    along = np.linspace(0, 1, 30)[:, None]
    bends = (0.0, 0.2, -0.2, 0.35, -0.35, 0.5, -0.5, 0.8, -0.8)[int(end[1] >= start[1]) :]
    # Opposite arrows that bend the same way pass on opposite sides.
    for bend in (0.35, 0.5, 0.8) if two_way else bends:
        control = (start + end) / 2 + bend * (end - start)[::-1] * [1, -1]
        curve = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
        if not (np.abs(curve[:, None] - others * scale) < [0.6, 0.2]).all(-1).any():
            return bend
    return 0.35 * two_way
