"""A model's compartments and flows, as a matplotlib figure."""

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from ensemble.report import style
from ensemble.report.diagram import Diagram
from ensemble.report.style import styled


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
    diagram = Diagram(result)
    figure, axes = style.new_axes("", diagram.height, width=diagram.width, ax=ax)
    axes.set(xlim=(0, 1), ylim=(diagram.rows - 0.5, -0.5))
    axes.set_axis_off()
    if diagram.notes:
        style.caption(axes, diagram.notes)
    boxes, positions = {}, diagram.positions
    for name, (x, y) in positions.items():
        label, (face, edge) = diagram.labels[name], diagram.colours[name]
        box = {"boxstyle": "round,pad=0.4" if label else "circle,pad=0.3", "fc": face, "ec": edge}
        text = axes.text(
            x, y, label or " ", ha="center", va="center", bbox=box, fontsize=diagram.text_size
        )
        boxes[name] = text.get_bbox_patch()
    figure.draw_without_rendering()  # Arrows are cut at the boxes, which get their sizes here.
    for source, target, bend, is_event in diagram.arrows:
        arrow = FancyArrowPatch(
            positions[source],
            positions[target],
            patchA=boxes[source],
            patchB=boxes[target],
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle="-|>",
            mutation_scale=11,
            color=style.GREY,
            linestyle="dashed" if is_event else "solid",
            zorder=4,
        )
        axes.add_patch(arrow)
    return figure
