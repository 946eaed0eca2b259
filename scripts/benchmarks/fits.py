"""Whole fits by NUTS as processes, in turns with NumPyro."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from peers import fits as peer

from benchmarks.common import CONFIGS, table

_TITLES = {"school": "School", "walk": "Random walk", "ages": "16 age bands"}
# Posterior means may differ by this many posterior sds, which is several Monte Carlo errors.
_TOLERANCE = 0.2


def _timed(*arguments: Any) -> tuple[list[float], bytes]:
    """Run Python, and return its processor and wall seconds, and what it printed."""
    paths = [CONFIGS.parent, CONFIGS.parent / "scripts"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    printed = subprocess.check_output([sys.executable, *map(str, arguments)], env=environment)
    wall, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return [after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, wall], printed


def _files(name: str, folder: Path) -> tuple[Path, Path]:
    """Return the study and the data of a fit."""
    if name == "school":
        return CONFIGS / "boarding_school.yaml", CONFIGS / "boarding_school.csv"
    study, data = folder / f"{name}.yaml", folder / f"{name}.csv"
    study.write_text(yaml.safe_dump(json.loads(json.dumps(peer.study(name))), sort_keys=False))
    pd.DataFrame(peer.simulated(name)).to_csv(data, index=False)
    return study, data


def _least_effective_size(posterior: xr.Dataset) -> float:
    """Measure our draws as the peer measures its own. A walk's steps count as logarithms."""
    from numpyro.diagnostics import effective_sample_size

    draws = (np.log(x) if "walk_of" in x.attrs else x for x in posterior.data_vars.values())
    return min(effective_sample_size(np.asarray(x)).min() for x in draws)


def fits(turns: int) -> None:
    rows = []
    for name, title in _TITLES.items():
        with tempfile.TemporaryDirectory() as scratch:
            study, data = _files(name, Path(scratch))
            ours, theirs = [], []
            for turn in range(turns):
                output = Path(scratch, str(turn))
                flags = ["--data", data, "--no-report", "-o", output]
                ours.append(_timed("-m", "ensemble", "fit", study, *flags)[0])
                seconds, printed = _timed("-m", "peers.fits", name, data)
                theirs.append(seconds)
            store = output / "result.zarr"
            posterior = xr.open_zarr(store, group="posterior", consolidated=False).load()
        answer = json.loads(printed)
        for unknown, (mean, sd) in answer["moments"].items():
            if not abs((own := posterior[unknown].mean().item()) - mean) < _TOLERANCE * sd:
                sys.exit(f"The posterior means of {unknown} in {name} differ: {own} and {mean}.")
        medians = np.median(ours, 0), np.median(theirs, 0)
        sizes = _least_effective_size(posterior), answer["ess"]
        for who, (processor, wall), size in zip(
            ("ensemble", "NumPyro"), medians, sizes, strict=True
        ):
            figures = f"{processor:.1f}", f"{wall:.1f}", f"{size:,.0f}"
            rows.append([f"{title}, {who}", *figures, f"{processor / medians[0][0]:.1f}"])
    table("Fit | Processor seconds | Seconds | Least ESS | x ensemble's processor time", rows)
