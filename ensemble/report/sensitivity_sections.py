"""The sections on which unknowns matter."""

from collections.abc import Iterator, Sequence
from functools import partial

import xarray as xr

from ensemble.report import sensitivity_plots as plots
from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.report.style import sentence
from ensemble.results.index_findings import cases, findings, headline_cases
from ensemble.results.indices import (
    SHARES,
    first_defined,
    index_cell,
    indices_of,
    leading_indices,
    overview,
    ranked,
)

_MOST_UNKNOWNS, _MOST_ROWS = 15, 3000


def sensitivity_sections(result: xr.DataTree) -> Iterator[Section]:
    indices = indices_of(result)
    leading = leading_indices(indices)
    first = first_defined(indices[leading[0]])

    def heat_map(scenario: str, index: str) -> Picture:
        draw = partial(plots.heat_map, result, scenario, index)
        return Picture(draw, f"{index} of each unknown by outcome, {scenario}")

    headlines = headline_cases(result)
    # The first benefit is drawn if there is one, as the heat map of the baseline lacks it.
    drawn = sorted(headlines, key=lambda case: not case.is_benefit)[:1]
    bars = [Picture(partial(plots.indices, result, x.target, x.scenario), x.title) for x in drawn]
    has_many = overview(indices, leading[0]).sizes["target"] > 1
    meaning = (
        "Fixed numbers are ranked too, as 1% more of each is tried whatever its range."
        if leading[0] == "elasticity"
        else "The one that matters most is the one most worth measuring, if those ranges are right."
    )
    text = (
        f"An unknown is a number that the study gave a range for. {meaning} Figures in brackets "
        "are 95% intervals, which show how far the number of draws limits the precision."
    )
    if leading[0] in SHARES:
        text += " Uncertainty is measured as variance."
    if any(case.is_benefit for case in headlines):
        text += f' A change is a scenario minus "{indices["scenario"].values[0]}"'
        text += ", so a reduction is negative, and a change that rises is less of a reduction."
    if len(headlines) < len(cases(result, leading[0])):
        text += ' "All the indices" has the other outcomes and scenarios.'
    yield Section(
        "Which unknowns matter",
        findings=list(findings(result)),
        text=[text],
        pictures=bars + [heat_map(first, leading[0])] * has_many,
    )
    outputs = result["daily"].dataset["output"].values if "daily" in result.children else ()
    pictures = [
        Picture(partial(plots.daily_indices, result, str(o)), f"Indices of {o}, day by day")
        for o in outputs
    ]
    pictures += [
        heat_map(scenario, index)
        for scenario in map(str, indices["scenario"].values)
        for index in leading
        if (scenario, index) != (first, leading[0])
        and indices[index].sel(scenario=scenario).count()
    ]
    yield Section("All the indices", pictures=pictures, tables=list(_tables(indices)), folded=True)


def _tables(indices: xr.Dataset) -> Iterator[ReportTable]:
    room = _MOST_ROWS
    for scenario, _, ranking in ranked(indices):
        names = [str(name) for name in ranking.data_vars if name in plots.CAPTIONS]
        shown = ranking.isel(parameter=slice(_MOST_UNKNOWNS)).transpose("parameter", ...)
        rows: list[Sequence[TableCell]] = [
            [sentence(str(unknown)), *(index_cell(shown[name][i]) for name in names)]
            for i, unknown in enumerate(shown["parameter_name"].values)
        ]
        title = sentence(ranking["target_name"].item())
        title += f": {scenario}" * (indices.sizes["scenario"] > 1)
        room -= len(rows)
        caption = "The others are in indices.csv." * (room < 0)
        yield ReportTable([title, *(plots.CAPTIONS[name][0] for name in names)], rows, caption)
        if room < 0:
            return
