"""Which of a result's variables a reader should see first."""

import json

import xarray as xr

from ensemble.results.vocabulary import Vocabulary


def totals(result: xr.DataTree) -> dict[str, str]:
    """For each output, the variable that holds it summed over strata."""
    names = {
        v.attrs["output"]: str(name) for name, v in result["bands"].data_vars.items() if v.ndim == 3
    }
    return {output: names[output] for output in json.loads(result.attrs["study"])["outputs"]}


def headline(result: xr.DataTree) -> list[str]:
    return json.loads(result["summary"].attrs["headline"])


def key_metric(result: xr.DataTree) -> str:
    """Return the headline metric that matters most, by which scenarios are compared."""
    return Vocabulary.of(result).by_importance(headline(result))[0]


def single_unknowns(summary: xr.Dataset) -> xr.Dataset:
    """Select a fit's unknowns that are one number a region, unlike walks and weekday effects."""
    return summary[
        [name for name, v in summary.data_vars.items() if set(v.dims) <= {"region", "statistic"}]
    ]
