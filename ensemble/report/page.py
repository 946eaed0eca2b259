"""Assembles report.html, a single file that needs no network and runs no script."""

import json
from collections.abc import Iterable
from pathlib import Path

import jinja2
import xarray as xr

from ensemble.report.closing_sections import closing_sections
from ensemble.report.layout import laid_out
from ensemble.report.parts import Section
from ensemble.report.sweep_charts import SweepCharts
from ensemble.report.sweep_sections import sweep_sections

# With the tables, this keeps a page under 5 MB and quick to make.
_PICTURE_BYTES, _MOST_PICTURES = 3_800_000, 48


def write_bands(result: xr.DataTree, path: Path) -> None:
    path.write_bytes(laid_out(SweepCharts(result).all_bands()).png())


def write_report(result: xr.DataTree, path: Path, sensitivity: xr.DataTree | None = None) -> None:
    """Write a result's report. `sensitivity` is an analysis of the same study to include."""
    kind, warnings = result.attrs["kind"], json.loads(result.attrs["warnings"])
    sections = list(_own_sections(result))
    if analysis := (result if kind == "sensitivity" else sensitivity):
        from ensemble.report.sensitivity_sections import sensitivity_sections

        # Folded sections go last.
        sections = sorted([*sections, *sensitivity_sections(analysis)], key=lambda s: s.folded)
        warnings += [w for w in json.loads(analysis.attrs["warnings"]) if w not in warnings]
    sections += closing_sections(result)
    _render_what_fits(sections)
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    page = environment.get_template("page.html").render(
        title=result.attrs["title"], sections=sections, warnings=warnings
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def _own_sections(result: xr.DataTree) -> Iterable[Section]:
    """Return the sections of the result's kind. A sweep's need no matplotlib, which is slow."""
    match result.attrs["kind"]:
        case "sweep":
            return sweep_sections(result)
        case "sensitivity":
            return []
        case "backtest":
            from ensemble.report.backtest_sections import backtest_sections as sections
        case "decide":
            from ensemble.report.decision_sections import decision_sections as sections
        case _:
            from ensemble.report.fit_sections import fit_sections as sections
    return sections(result)


def _render_what_fits(sections: list[Section]) -> None:
    """Render plots until the page's limits are reached, and note those that are left out.

    Open sections come before folded ones. Within either kind, each section gets its first plot
    before any gets its second.
    """
    queue = [(s.folded, i, picture) for s in sections for i, picture in enumerate(s.pictures)]
    room = _PICTURE_BYTES
    for *_, picture in sorted(queue, key=lambda item: item[:2])[:_MOST_PICTURES]:
        picture.render()
        if (room := room - len(picture.source)) < 0:
            picture.source = ""
            break
    for section in sections:
        if missing := sum(not picture.source for picture in section.pictures):
            section.text.append(
                f"{missing:,} more plots are left out here. The functions in ensemble.plots draw "
                "them."
            )
