"""Which of a result's variables a reader should see first."""

import json

import xarray as xr


def totals(result: xr.DataTree) -> dict[str, str]:
    """For each output, the variable that holds it summed over strata."""
    names = {
        v.attrs["output"]: str(name) for name, v in result["bands"].data_vars.items() if v.ndim == 3
    }
    return {output: names[output] for output in json.loads(result.attrs["study"])["outputs"]}


def headline(result: xr.DataTree) -> list[str]:
    return json.loads(result["summary"].attrs["headline"])


def key_metric(result: xr.DataTree) -> str:
    """Return the metric to compare scenarios by.

    It is the final value of the first running total, preferring one that the model labels. Without
    any, it is the first headline metric.
    """
    daily = result["bands"].data_vars
    sums = [name for name in totals(result).values() if daily[name].attrs["accumulates"]]
    labels = json.loads(result.attrs["model"]).get("labels", {})
    labelled = [name for name in sums if daily[name].attrs["output"] in labels]
    return next((f"{name}_final" for name in [*labelled, *sums]), headline(result)[0])


def single_unknowns(summary: xr.Dataset) -> xr.Dataset:
    """Select a fit's unknowns that are one number a region, unlike walks and weekday effects."""
    return summary[
        [name for name, v in summary.data_vars.items() if set(v.dims) <= {"region", "statistic"}]
    ]
