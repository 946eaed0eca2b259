"""What a result records about how it was made: enough to run it again."""

import functools
import importlib.metadata
import json
import platform
from collections.abc import Sequence
from typing import Any

from ensemble.results.processors import mixture_warnings, recorded_processors
from ensemble.results.vocabulary import Vocabulary
from ensemble.study.description import describe, population
from ensemble.study.reproduction import Reproduction, reproduction
from ensemble.study.study import Study
from ensemble.version import __version__

_LIBRARIES = ("jax", "jaxlib", "llvmlite", "numpy", "scipy", "xarray", "zarr", "arviz-stats")


@functools.cache
def library_versions() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return {"ensemble": __version__, "python": platform.python_version(), **versions}


def provenance(kind: str, study: Study, warnings: Sequence[str], **facts: Any) -> dict[str, Any]:
    """Return the attributes of a result's root. Nested ones are JSON, which netCDF can hold."""
    # A fit may take each region's population from its data.
    is_fit = kind in ("fit", "backtest")
    if not is_fit and (people := population(study)) is not None:
        facts |= {"population": people, **(reproduction(study) or Reproduction()).facts}
    processors = recorded_processors()
    mixture = mixture_warnings(processors, facts.get("device", ""))
    return {
        "kind": kind,
        "title": study.title or study.name,
        "study_file": study.place.file if study.place.lines else "",
        "study_id": study.identity,
        "study": json.dumps(study.data, default=str),
        "model_name": study.model.name,
        "model": json.dumps(study.model.data, default=str),
        "description": json.dumps(describe(study, is_fit)),
        "vocabulary": Vocabulary.of_study(study).to_json(),
        "seed": study.seed,
        "steps_per_day": study.model.steps_per_day,
        "versions": json.dumps(library_versions()),
        "processors": json.dumps(processors),
        "warnings": json.dumps([*warnings, *mixture]),
        **facts,
    }
