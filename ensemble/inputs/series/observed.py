"""One region's surveillance data, with the notes on how they were read."""

import datetime
import re
from dataclasses import dataclass

import numpy as np

from ensemble.inputs.series.common_spans import Reports
from ensemble.inputs.series.notes import Note
from ensemble.inputs.series.periods import Dating
from ensemble.inputs.series.versions import Versions


@dataclass(frozen=True, eq=False)
class ObservedSeries:
    """The surveillance data of one region. The dicts are keyed by column, as the user named it.

    Attributes:
        region: The region's name, or "" if the file is not split into regions.
        dates: Ascending dates. A daily or weekly series has them all, even if the file skips some.
        values: The values as published, with NaN for gaps.
        constants: The values of columns that do not vary by date, such as the population.
        constant_rows: Their values in each of the rows that were added up for them.
        partial: Marks the gaps that come from a suppressed cell or a sum that lacks a row.
        addends: The parts of a sum, if they do not all report on the same dates.
        dating: What the file or the user says about which day of its period a date is.
        by_week: Whether the file gives numbered weeks, which are dated by their last day.
        day_zero: The date that day numbers are counted from, if the file has day numbers.
        versions: The values as they were published earlier, if requested and in the file.
        as_of: The publication date of the newest version that was used.
    """

    region: str
    dates: np.ndarray
    values: dict[str, np.ndarray]
    constants: dict[str, float]
    constant_rows: dict[str, np.ndarray]
    partial: dict[str, np.ndarray]
    addends: dict[str, list[Reports]]
    dating: Dating
    by_week: bool
    day_zero: datetime.date | None
    file_notes: list[Note]
    calendar_notes: list[str]
    value_notes: list[Note]
    versions: dict[str, Versions]
    as_of: np.datetime64 | None

    @property
    def notes(self) -> list[str]:
        notes = [str(note) for note in (*self.file_notes, *self.calendar_notes, *self.value_notes)]
        if self.by_day and any(re.search(r"\d{4}-\d\d-\d\d", note) for note in notes):
            notes.append(f"the dates in these notes are nominal, with {self.day_zero} for day 0")
        return notes

    @property
    def by_day(self) -> bool:
        return self.day_zero is not None

    @property
    def days(self) -> np.ndarray:
        """The day numbers as the file gave them. This is only meaningful if `by_day` is true."""
        return (self.dates - np.datetime64(self.day_zero, "D")).astype(int)
