"""The sections on which unknowns matter."""

from collections.abc import Iterator, Sequence
from functools import partial

import xarray as xr

from ensemble.report import sensitivity_plots as plots
from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.report.style import sentence
from ensemble.results.indices import index_cell, indices_of, leading_indices, overview, ranked
from ensemble.results.wording import plain_number, plain_probability
from ensemble.study.captions import default_label

_MOST_FINDINGS, _MOST_UNKNOWNS, _MOST_ROWS = 3, 15, 3000


def sensitivity_sections(result: xr.DataTree) -> Iterator[Section]:
    indices = indices_of(result)
    leading = leading_indices(indices)
    first = str(overview(indices, leading[0])["scenario"].item())

    def heat_map(scenario: str, index: str) -> Picture:
        draw = partial(plots.heat_map, result, scenario, index)
        return Picture(draw, f"{index} of each unknown by outcome, {scenario}")

    yield Section(
        "Which unknowns matter",
        findings=list(_findings(indices, leading[0], first))[:_MOST_FINDINGS],
        text=[
            "An unknown with a large share is the one most worth measuring. The shares depend on "
            'the ranges that were assumed. "All the indices" has their 95% intervals.'
        ],
        pictures=[heat_map(first, leading[0])],
    )
    outputs = result["daily"].dataset["output"].values if "daily" in result.children else ()
    pictures = [
        Picture(partial(plots.daily_indices, result, str(o)), f"Total indices of {o}, day by day")
        for o in outputs
    ]
    pictures += [
        heat_map(scenario, index)
        for scenario in map(str, indices["scenario"].values)
        for index in leading
        if (scenario, index) != (first, leading[0])
    ]
    yield Section("All the indices", pictures=pictures, tables=list(_tables(indices)), folded=True)


def _findings(indices: xr.Dataset, index: str, scenario: str) -> Iterator[tuple[str, str]]:
    for _, _, ranking in ranked(indices.sel(scenario=[scenario])):
        if index in ranking and ranking.sizes["parameter"]:
            name = default_label(ranking["parameter"][0].item())
            statement = _statement(index, name, *ranking[index].isel(parameter=0).values)
            yield sentence(ranking["target_name"].item()), statement


def _statement(index: str, name: str, size: float, low: float, high: float) -> str:
    """Describe in a sentence the unknown with the largest index."""
    if index not in ("S1", "ST", "shapley"):
        return f"{name} matters most: its {index} is {plain_number(size)}."
    if index == "S1" and low <= 0:
        most = plain_probability(min(max(high, 0), 1))
        return f"no unknown stands out from chance. The first, {name}, has up to {most}."
    how = "knowing it would remove" if index == "S1" else "it has a part in"
    return f"{name} matters most: {how} {plain_probability(min(size, 1))} of the variance."


def _tables(indices: xr.Dataset) -> Iterator[ReportTable]:
    room = _MOST_ROWS
    for scenario, _, ranking in ranked(indices):
        names = [str(name) for name in ranking.data_vars if name in plots.CAPTIONS]
        shown = ranking.isel(parameter=slice(_MOST_UNKNOWNS)).transpose("parameter", ...)
        rows: list[Sequence[TableCell]] = [
            [str(unknown), *(index_cell(shown[name].values[i]) for name in names)]
            for i, unknown in enumerate(shown["parameter"].values)
        ]
        title = sentence(ranking["target_name"].item())
        title += f": {scenario}" * (indices.sizes["scenario"] > 1)
        room -= len(rows)
        caption = "The others are in indices.csv." * (room < 0)
        yield ReportTable([title, *(plots.CAPTIONS[name][0] for name in names)], rows, caption)
        if room < 0:
            return
