"""How and where a job runs: the command's flags, and the keywords of the Python functions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from ensemble.engines.choice import try_launch_early
from ensemble.execution.runner import Placement
from ensemble.execution.simulator import ComputeSettings
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.schema import Flag, Strict, Text, Whole, validate

Engine = Literal["auto", "xla", "fused", "cuda"]
Precision = Literal["float32", "float64"]
Device = Literal["auto", "cpu", "gpu"]
DrawsFormat = Literal["csv", "parquet"]


class Options(Strict):
    output: Path | None = None
    draws: Whole | None = None
    seed: Whole | None = None
    engine: Engine = "auto"
    precision: Precision | None = None
    device: Device = "auto"
    workers: Whole | None = None
    scheduler: Text | None = None
    cluster: Path | None = None
    report: Flag = True
    netcdf: Flag = False
    draws_as: DrawsFormat | None = None
    overwrite: Flag = False
    progress: Flag = True

    @property
    def placement(self) -> Placement:
        return Placement(self.workers, self.scheduler, self.cluster)

    def compute(self, stochastic: bool) -> ComputeSettings:
        """Return the engine, precision and device.

        A stochastic study always gets float64, because float32 cannot hold large counts exactly.
        """
        try_launch_early(self.engine, self.device)
        return ComputeSettings(
            self.engine, "float64" if stochastic else self.precision or "float32", self.device
        )


def read_options(keywords: Mapping[str, Any]) -> Options:
    place = Place("options")
    options = validate(Options, dict(keywords), place)
    if options.engine == "fused" and options.device == "gpu":
        raise place.error("the fused engine runs on a CPU", "Leave out the engine or the device.")
    if options.engine == "cuda":
        if options.device == "cpu":
            raise place.error(
                "the cuda engine runs on a GPU", "Leave out the engine or the device."
            )
        options = options.model_copy(update={"device": "gpu"})
    for name in ("netcdf", "draws_as"):
        if getattr(options, name) and options.output is None:
            raise place.error(f"{name} needs an output folder", 'Add output="a/folder".')
    return options
