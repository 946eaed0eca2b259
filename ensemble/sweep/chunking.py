"""How a sweep's draws are split into chunks, and its stored arrays into blocks.

Both depend on the study alone, so the store is the same on any machine and any number of workers.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from ensemble.execution.simulator import cost_per_run, draws_per_chunk, draws_per_gpu_batch, split
from ensemble.results.blocks import Column
from ensemble.results.measurement import Measures, Variable
from ensemble.study.study import Study

_KEPT_CHUNK_VALUES, _CHUNK_VALUES = 3 * 2**20, 2**23
# Even a small run gets enough chunks to share among workers.
_MIN_CHUNKS, _SMALL_CHUNK = 16, 2048
# A chunk's histograms take up to 10 kB a series. With more series in all its chunks than this, a
# small run gets fewer chunks.
_SERIES_IN_CHUNKS, _FEWEST_CHUNKS = 2**14, 4
# Saving and merging one series' histograms takes about as long as this many updates of a state.
_COST_OF_SERIES = 2e6
_RECOUNTED_DRAWS, _RECOUNTED_SERIES = 2**16, 2048
# The host holds the metrics of a GPU's whole batch.
_GPU_VALUES = 2**25


def values_per_draw(study: Study, measures: Measures) -> int:
    return sum(v.size for v in measures.series) * len(study.recorded_days) * len(study.scenarios)


class Chunking:
    """The chunks of a sweep, and the stored arrays that they fill.

    A chunk normally writes one whole block of each array. Chunks that keep their trajectories are
    shorter, to bound memory, and so fill only part of a block of "prior" and "metrics". They save
    that part as a piece, and the collector joins the pieces.

    Attributes:
        chunks: The ranges of draws, in order.
        columns: The stored arrays, by group and name.
        pieces_end: The first draw after the blocks that are joined from pieces.
        recounts: Whether the chunks count no histograms, and each scenario's draws are run again
            to be counted at once. That is quicker for a cheap model with many series and few draws.
    """

    def __init__(self, study: Study, measures: Measures, dtype: np.dtype) -> None:
        draws, keep, scenarios = study.draws, study.keep, len(study.scenarios)
        scalars = scenarios * sum(v.size for v in measures.metrics) + 2 * len(study.unknowns) + 2
        series = values_per_draw(study, measures)
        self.recounts = (
            keep < draws <= _RECOUNTED_DRAWS
            and series >= _RECOUNTED_SERIES
            and draws * scenarios * cost_per_run(study) <= _COST_OF_SERIES * series
        )
        chunks = np.clip(_SERIES_IN_CHUNKS / series, _FEWEST_CHUNKS, _MIN_CHUNKS)
        limits = max(_SMALL_CHUNK, draws / chunks), _CHUNK_VALUES / scalars
        size = draws_per_chunk(study, scenarios, *limits)
        kept_size = draws_per_chunk(study, scenarios, size, _KEPT_CHUNK_VALUES / series)
        self.pieces_end = min(draws, -(-keep // size) * size)
        self._gpu_batch_draws = draws_per_gpu_batch(study, scenarios, _GPU_VALUES / scalars)
        self.chunks = split(range(keep), kept_size)
        self.chunks += split(range(keep, self.pieces_end), size) + split(
            range(self.pieces_end, draws), size
        )

        self.columns: dict[tuple[str, str], Column] = {}

        def add(group: str, name: str, sizes: Mapping[str, int], dtype: DTypeLike) -> None:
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

    def fits_one_gpu_batch(self, draws: range) -> bool:
        """Return whether the adjacent chunks that span `draws` may run as one batch on a GPU."""
        return draws.start >= self.pieces_end and len(draws) <= self._gpu_batch_draws

    def is_in_pieces(self, column: Column, draws: range) -> bool:
        return column.group in ("prior", "metrics") and draws.start < self.pieces_end


def piece_file(draws: range) -> str:
    return f"pieces/{draws.start}"
