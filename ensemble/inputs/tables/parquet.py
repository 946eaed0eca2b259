"""Reads a Parquet file as a `Grid`, keeping its numbers exactly as they are stored."""

from typing import TYPE_CHECKING

import numpy as np

from ensemble.errors import InputError, Location, import_extra, shorten
from ensemble.inputs.tables.archives import check_unpacked
from ensemble.inputs.tables.grid import Grid, check_size

if TYPE_CHECKING:
    import pyarrow as pa

PARQUET = b"PAR1"


def read_parquet(content: bytes, file: str, max_bytes: int) -> Grid:
    """Return the file's cells. In messages, the header counts as line 1."""
    try:
        arrow = import_extra("pyarrow", "parquet")
    except InputError as error:
        raise InputError(error.cause, error.mend, Location(file)) from None
    try:
        table = _load(arrow.py_buffer(content), file, max_bytes)
        order = _index_first(table)
        shape = (table.num_rows + 1, len(order))
        cells, stored = np.zeros(shape, np.dtypes.StringDType()), np.full(shape, np.nan)
        for position, column in enumerate(order):
            name, start = table.column_names[column], 1
            cells[0, position] = "" if name.startswith("__index_level_") else name.strip()
            for chunk in table.column(column).chunks:
                rows = slice(start, start := start + len(chunk))
                cells[rows, position], stored[rows, position] = _cells(chunk)
    except (InputError, MemoryError):
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        cause = f"this Parquet file is damaged ({shorten(str(error))})"
        raise InputError(cause, "Fetch or save it again.", Location(file)) from None
    filled = (cells != "").any(axis=1)
    if not filled[0]:
        raise InputError("the table is empty", "Check that it was saved.", Location(file))
    grid = Grid(file, cells, np.arange(len(cells)) + 1, np.full(len(cells), shape[1]), "", stored)
    return grid if filled.all() else grid.rows(filled)


def _load(buffer: "pa.Buffer", file: str, max_bytes: int) -> "pa.Table":
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    about = pq.read_metadata(pa.BufferReader(buffer))
    check_size(file, about.num_rows, about.num_columns, about.num_rows * about.num_columns)
    groups = map(about.row_group, range(about.num_row_groups))
    check_unpacked(sum(group.total_byte_size for group in groups), file, max_bytes)
    # Nested columns are skipped. Repeated text stays a dictionary until its size is known.
    flat = [f.name for f in about.schema.to_arrow_schema() if not pa.types.is_nested(f.type)]
    reader = pq.ParquetFile(pa.BufferReader(buffer), read_dictionary=flat)
    table, size = reader.read(flat, use_threads=False), 0
    for chunk in (chunk for column in table.columns for chunk in column.chunks):
        if pa.types.is_dictionary(chunk.type):
            lengths = pc.binary_length(chunk.dictionary.cast(pa.large_string()))
            size += pc.sum(lengths.take(chunk.indices)).as_py() or 0
            check_unpacked(size, file, max_bytes)
    return table


def _index_first(table: "pa.Table") -> list[int]:
    """Return the order of the columns with the index first, since pandas stores it last."""
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    return sorted(range(table.num_columns), key=lambda i: table.column_names[i] not in index)


def _cells(values: "pa.Array") -> tuple[np.ndarray, np.ndarray]:
    """Return a column's cells as text, and as numbers with NaN for any that is not a number."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    kind, numbers = values.type, np.full(len(values), np.nan)
    if pa.types.is_timestamp(kind) and kind.tz:
        values = pc.local_timestamp(values)  # The day is that of the place, not of Greenwich.
    if pa.types.is_floating(kind):
        values = values.cast(pa.float64())
        values = pc.if_else(pc.is_nan(values), None, values)
    texts = pc.utf8_trim_whitespace(values.cast(pa.string()))
    if pa.types.is_timestamp(kind):
        texts = pc.replace_substring_regex(texts, r"( 00:00:00)?\.0+$| 00:00:00$", "")
        texts = pc.replace_substring(texts, " ", "T")
    elif pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind):
        numbers = texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
        numbers = np.where(np.isfinite(numbers), numbers, np.nan)
    return texts.fill_null("").to_numpy(zero_copy_only=False), numbers
