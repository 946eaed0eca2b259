"""A sweep's chunks, and the arrays whose blocks they fill. Both depend on the study alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ensemble.engines.gpu.batches import LARGEST_BATCH
from ensemble.execution.simulator import draws_a_chunk, split
from ensemble.results.blocks import Column
from ensemble.results.measurement import Measures, Variable
from ensemble.study.study import Study

_KEPT_CHUNK_VALUES, _CHUNK_VALUES = 3 * 2**20, 2**23
# A small run is still cut fine enough to share out.
_FEWEST_CHUNKS, _SMALL_CHUNK = 16, 2048
# A GPU is given the work of so many cores at once, if the host has room for its metrics.
_CORES_A_GPU, _GPU_VALUES = 256, 2**25


def values_a_draw(study: Study, measures: Measures) -> int:
    return sum(v.size for v in measures.series) * len(study.recorded_days) * len(study.scenarios)


class Plan:
    """A chunk is one block of each array that it fills.

    Kept draws are bulky, so their chunks are shorter than a block of the arrays that hold every
    draw. The blocks of those arrays before `seam` are therefore put together from pieces.
    """

    def __init__(self, study: Study, measures: Measures, dtype: np.dtype) -> None:
        draws, keep, scenarios = study.draws, study.keep, len(study.scenarios)
        scalars = scenarios * sum(v.size for v in measures.metrics) + 2 * len(study.unknowns) + 2
        limits = max(_SMALL_CHUNK, draws / _FEWEST_CHUNKS), _CHUNK_VALUES / scalars
        size = draws_a_chunk(study, scenarios, *limits)
        bulk = _KEPT_CHUNK_VALUES / values_a_draw(study, measures)
        kept_size = draws_a_chunk(study, scenarios, size, bulk)
        self.seam = min(draws, -(-keep // size) * size)
        work = _CORES_A_GPU * draws_a_chunk(study, scenarios)
        self._draws_on_a_gpu = min(LARGEST_BATCH, work, _GPU_VALUES / scalars)
        self.chunks = split(range(keep), kept_size)
        self.chunks += split(range(keep, self.seam), size) + split(range(self.seam, draws), size)

        self.columns: dict[tuple[str, str], Column] = {}

        def add(group: str, name: str, sizes: Mapping[str, int], dtype: Any) -> None:
            block = min(sizes["draw"], size if group in ("prior", "metrics") else kept_size)
            dated = {"coordinates": "date"} if "day" in sizes and study.start_date else {}
            self.columns[group, name] = Column(
                group, name, str(len(self.columns)), sizes, np.dtype(dtype), max(1, block), dated
            )

        by_scenario, days = {"scenario": scenarios}, {"day": len(study.recorded_days)}
        for group, variables, length, lead in (
            ("prior", [Variable(u.name, u.name) for u in study.unknowns], draws, {}),
            ("metrics", measures.metrics, draws, by_scenario),
            ("breakdown", measures.breakdowns, keep, by_scenario),
            ("prior_predictive", measures.series, keep, by_scenario | days),
        ):
            if variables or group != "breakdown":
                add(group, "draw", {"draw": length}, np.int64)
            for v in variables:
                strata = dict(zip(v.dims, v.shape, strict=True))
                sizes = {"chain": 1, "draw": length, **lead, **strata}
                add(group, v.name, sizes, float if group == "prior" else dtype)

    def suits_a_gpu(self, draws: range) -> bool:
        """Whether these neighbouring chunks may run as one there."""
        return draws.start >= self.seam and len(draws) <= self._draws_on_a_gpu

    def is_in_pieces(self, column: Column, draws: range) -> bool:
        return column.group in ("prior", "metrics") and draws.start < self.seam


def piece_file(draws: range) -> str:
    return f"pieces/{draws.start}"
