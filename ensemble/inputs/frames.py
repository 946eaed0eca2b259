"""Tables and results that a Python caller holds in memory, which stand where a path may."""

import datetime
import hashlib
import math
import os
import re
import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ensemble.errors import InputError, Location
from ensemble.inputs.text import resolve_path

if TYPE_CHECKING:
    import pandas as pd

_STORED = re.compile(r"<\w+ in memory>")


@dataclass(frozen=True, eq=False)
class Frame:
    """An object of pandas, xarray or ArviZ, under the `name` that messages give it.

    Its `str` is what a stored study has in its place, and its `repr` depends on its content.
    """

    content: Any
    name: str
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"<{type(self.content).__name__} in memory>"

    def __repr__(self) -> str:
        import pandas as pd

        table = self.as_pandas()
        rows = pd.util.hash_pandas_object(table.astype(str)).to_numpy().tobytes()
        labels = repr([table.index.names, list(pd.DataFrame(table).columns)]).encode()
        return f"{self} {hashlib.sha256(labels + rows).hexdigest()}"

    @property
    def is_result(self) -> bool:
        """Whether it is the whole result of a job, and so stands for that job's folder."""
        return _is(self.content, "xarray", "DataTree") and "study" in self.content.attrs

    @property
    def dims(self) -> tuple[str, ...]:
        """The two dimensions of a DataArray, whose names `as_pandas` drops if it has no labels."""
        is_matrix = _is(self.content, "xarray", "DataArray") and self.content.ndim == 2
        return tuple(map(str, self.content.dims)) if is_matrix else ()

    def error(self, cause: str, mend: str = "") -> InputError:
        return InputError(cause, mend, Location(self.name))

    def as_pandas(self) -> "pd.Series | pd.DataFrame":
        """Return the table. A DataArray of three or more dimensions is in long form."""
        content = self.content
        if _is(content, "pandas", "Series", "DataFrame"):
            return content
        if not (_is(content, "xarray", "DataArray", "Dataset") and content.dims):
            raise self.error(
                f"this {type(content).__name__} is not a table", "Give a DataFrame or a Series."
            )
        if _is(content, "xarray", "Dataset"):
            return content.reset_coords(drop=True).to_dataframe()[list(content.data_vars)]
        if content.ndim > 2:
            return content.to_series()
        table = content.to_pandas()
        for axis, dim in enumerate(content.dims):
            # The positions along a dimension are no labels, though its name may say what it is.
            if str(dim).startswith("dim_") or (
                dim not in content.indexes and len({*table.shape}) < table.ndim
            ):
                table = table.rename_axis(None, axis=axis)
        return table

    def stacked(self, keys: Collection[str]) -> "Frame":
        """Give a table a row for each cell, if both axes hold labels and `keys` names them."""
        table = self.as_pandas()
        if table.ndim != 2 or not {*table.columns.names} <= {*keys}:
            return self
        levels, name = list(range(table.columns.nlevels)), getattr(self.content, "name", None)
        series = table.stack(levels, future_stack=True)
        return replace(self, content=series.rename(None if self.content is table else name))

    def named(self, values: str, labels: str) -> "Frame":
        """Give these names to the values and the labels of a Series, where it has none."""
        if (series := self.as_pandas()).ndim != 1 or series.index.nlevels != 1:
            return self
        series = series.rename(values if series.name is None else series.name)
        return replace(self, content=series.rename_axis(series.index.name or labels))

    def dated(self, values: str, keys: Collection[str], day: Literal["first", "last"]) -> "Frame":
        """Lay the table out as a file of dated values is.

        Args:
            values: The name for values that have none.
            keys: The columns that the study names, such as its column of regions.
            day: The day of a pandas Period that is to date it.
        """
        import pandas as pd

        table, notes = self.as_pandas(), self.notes
        if table.ndim == 2 and is_time(table.columns) and not is_time(table.index):
            table = table if has_row_numbers(table.index) or table.index.nlevels > 1 else table.T
        table = Frame(table, self.name).stacked(keys).content
        if table.ndim == 1:
            if has_row_numbers(table.index) and pd.api.types.is_numeric_dtype(table):
                table = table.rename_axis("day")
                notes += (
                    "the index of the Series is taken to count days from day 0. If it does, "
                    'say so with .rename_axis("day")',
                )
            table = table.to_frame(values if table.name is None else table.name)
        levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
        index = [_period_days(level, keys, day) for level in levels]
        table = table.set_axis(pd.MultiIndex.from_arrays(index) if index[1:] else index[0])
        for name, kind in table.dtypes.items():
            if isinstance(kind, pd.PeriodDtype):
                days = _period_days(pd.Index(table[name]), keys, day)
                table = table.assign(**{str(name): days}).rename(columns={name: days.name})
        return replace(self, content=table, notes=notes)


TableSource = Path | Frame


def as_frame(value: Any, name: str) -> Frame | None:
    """Wrap a labelled object, or return None if the value is none. No library is imported."""
    if isinstance(value, Frame):
        return value
    if _is(value, "polars", "DataFrame") or _is(value, "pyarrow", "Table"):
        return Frame(value.to_pandas(), name)
    is_labelled = (
        _is(value, "pandas", "Series", "DataFrame")
        or _is(value, "xarray", "Dataset", "DataTree")
        or (_is(value, "xarray", "DataArray") and value.ndim > 0)
        or type(value).__name__ == "InferenceData"
    )
    return Frame(value, name) if is_labelled else None


def table_argument(value: Any, name: str) -> TableSource | None:
    """Read a function's argument that is a path, a table in memory or None."""
    if value is None or isinstance(value, str | os.PathLike):
        return Path(value) if value else None
    if frame := as_frame(value, name):
        return frame
    raise InputError(
        f"{name} must be a path or a table, not a value of type {type(value).__name__}",
        "Give a DataFrame, a Series or a DataArray.",
    )


def locate_table(folder: Path, reference: str | Frame) -> TableSource:
    """Return the table that a file in `folder` refers to."""
    if isinstance(reference, Frame):
        return reference
    if _STORED.fullmatch(reference):
        raise InputError(
            f"this stored study lacks the {reference.strip('<>')} that its run was given",
            f'Put it in the place of "{reference}". A fit also takes its table as data=...',
        )
    return resolve_path(folder, reference)


def stored_reference(source: TableSource | None) -> str:
    """Return what a stored study says of a table that it does not hold."""
    return str(source.absolute() if isinstance(source, Path) else source)


def label_text(value: Any) -> str:
    """Spell a label or a cell as a file would: 5.0 as 5, and the ages [0, 5) as 0-4."""
    import pandas as pd

    if isinstance(value, str):
        return value.strip()
    if isinstance(value, bool | Integral):
        return str(value)
    if isinstance(value, Real):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, datetime.datetime):  # The day is that of the place, not of Greenwich.
        return value.replace(tzinfo=None).isoformat(timespec="seconds").removesuffix("T00:00:00")
    if isinstance(value, datetime.timedelta):
        return label_text(value / datetime.timedelta(1))
    if isinstance(value, pd.Interval) and isinstance(value.left, Real):
        return _whole_numbers_in(value)
    return str(value)


def _whole_numbers_in(interval: "pd.Interval") -> str:
    left, right = float(interval.left), float(interval.right)
    if math.isfinite(left) and left > 0 and not left.is_integer():
        return str(interval)
    if math.isfinite(right) and not right.is_integer():
        return str(interval)
    first, last = 0 if left < 0 else int(left) + interval.open_left, right - interval.open_right
    if math.isinf(last):
        return f"{first}+"
    return str(first) if first == last else f"{first}-{last:.0f}"


def has_row_numbers(index: "pd.Index") -> bool:
    """Return whether an axis has only unnamed integers, as pandas gives one that has no labels."""
    return index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"


def is_unlabelled(index: "pd.Index") -> bool:
    return has_row_numbers(index) and index.tolist() == list(range(len(index)))


def is_square(table: "pd.Series | pd.DataFrame") -> bool:
    """Return whether the rows and the columns have the same labels, in any order."""
    if table.ndim != 2 or table.shape[0] != table.shape[1]:
        return False
    return set(map(label_text, table.index)) == set(map(label_text, table.columns))


def is_time(index: "pd.Index") -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def _period_days(index: "pd.Index", keys: Collection[str], day: str) -> "pd.Index":
    """Date periods by one of their days, under a heading that says which."""
    if index.inferred_type != "period":
        return index
    days = (index.start_time if day == "first" else index.end_time).normalize()
    if index.freqstr.startswith("W") and index.name not in keys:
        return days.rename("week_starting" if day == "first" else "week_ending")
    return days


def _is(value: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return any(isinstance(value, getattr(module, name, ())) for name in classes)
