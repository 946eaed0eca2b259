"""The section on which unknowns matter."""

from functools import partial

import xarray as xr

from ensemble.report import sensitivity_plots
from ensemble.report.parts import Picture, Section
from ensemble.report.style import sentence
from ensemble.results.indices import ranked
from ensemble.results.wording import plain_number, plain_probability
from ensemble.study.description import spoken


def sensitivity_section(result: xr.DataTree) -> Section:
    section = Section("Which unknowns matter")
    indices = result["indices"].to_dataset()
    for scenario, target, found in ranked(indices):
        index = str(next(iter(found.data_vars)))
        if not found.sizes["parameter"]:
            continue
        draw = partial(sensitivity_plots.indices, result, target, scenario, index)
        section.pictures.append(Picture(draw, f"{index} of {target}, {scenario}"))
        subject = sentence(found["target_name"].item())
        if scenario == indices["scenario"][0] and subject not in dict(section.findings):
            name, size = (
                found["parameter"][0].item(),
                found[index].sel(statistic="estimate")[0].item(),
            )
            share = f"it has a part in {plain_probability(min(size, 1))} of the variance"
            how = share if index in ("ST", "shapley") else f"its {index} is {plain_number(size)}"
            section.findings.append((subject, f"{spoken(name)} matters most: {how}."))
    for output in result["daily"].dataset["output"].values if "daily" in result.children else ():
        draw = partial(sensitivity_plots.daily_indices, result, str(output))
        section.pictures.insert(0, Picture(draw, f"Total indices of {output}, day by day"))
    section.text = [
        "An unknown with a large share is the one most worth measuring. The shares depend on the "
        "ranges that were assumed. Black lines are 95% intervals for the sampling error."
    ]
    return section
