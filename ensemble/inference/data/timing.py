"""Aligns a study's time series with each fit's day 0, and warns when day 0 moves with the data.

A group is one region in one season.
"""

import datetime
from collections.abc import Iterator, Sequence

import numpy as np

from ensemble.dynamics.interventions import OFF
from ensemble.inference.data.regions import Region, target_days
from ensemble.inference.data.seasons import seasons_of
from ensemble.inference.request import FitRequest
from ensemble.inputs.series.date_columns import NOMINAL_DAY_ZERO
from ensemble.inputs.series.parameter_tables import region_key
from ensemble.language.expressions import Call, Tree
from ensemble.study.probing import check_values
from ensemble.study.series.alignment import SeriesAlignment, aligned
from ensemble.study.series.daily import LENGTHEN, Series, all_series
from ensemble.study.study import Study, Unknown

# A series that goes on for longer is no course of one season and its forecast.
_LONGEST_SEASON = 550
_MEASURING = ("-", "<", "<=", ">", ">=")


def alignment_of(study: Study, group: Region) -> SeriesAlignment:
    """Says where a group's day 0 lies, both as a date and as a day number of the study's series.

    The day number is that of the data if they have day numbers, and otherwise 0.
    """
    date = datetime.date.fromisoformat(str(group.day_zero))
    day = (date - (study.start_date or NOMINAL_DAY_ZERO)).days if group.by_day else 0
    return SeriesAlignment(group.name, date, day)


def check_series(study: Study, request: FitRequest, regions: Sequence[Region]) -> None:
    """Refuses a series that cannot be aligned with the data, or does not cover the fitted days."""
    baseline, section = study.scenarios[0], request.section
    if not (parameter_series := list(all_series(baseline.parameters))):
        return
    why_zero_moves = _why_day_zero_moves(request, regions)
    alignments: dict[SeriesAlignment, None] = {}
    is_regional = any(series.regions for _, series in parameter_series)
    for region in regions:
        *earlier, latest = seasons_of(region, section.seasons)
        end = target_days(section.forecast, latest)[-1] if section.forecast else latest.last_day
        for group, days in [*((own, own.last_day) for own in earlier), (latest, int(end))]:
            alignment = alignment_of(study, group)
            alignments[alignment if is_regional else alignment._replace(region="")] = None
            for name, series in parameter_series:
                own = series.regions.get(region_key(region.name), series)
                _check_clock(name, own, request, region, why_zero_moves)
                label = f'{name} in "{region.name}"' if series.regions else name
                _check_cover(label, alignment.of(series), alignment, days, dated=not region.by_day)
    if baseline.intervention_places and not study.start_date:
        for alignment in alignments:
            check_values(aligned(study, alignment))


def _check_clock(
    name: str, series: Series, request: FitRequest, region: Region, why_zero_moves: str
) -> None:
    """Refuses a mix of dates and day numbers that leaves the series' alignment ambiguous."""
    section = request.section
    if series.zero and region.by_day:
        fixed = not (section.window_days or section.seasons)
        raise series.place.error(
            f"the series of {name} has dates, but the data have day numbers",
            "Give the data dates"
            + ', or set "start_date"' * fixed
            + '. Or number the series as the data are, with "date: day" if its table has both.',
        )
    if why_zero_moves and not (series.zero or region.by_day):
        raise series.place.error(
            f"the series of {name} has day numbers, but the data have dates, and {why_zero_moves}",
            "Give the series dates" + ("." if section.window_days else ', or set "start_date".'),
        )


def _check_cover(
    name: str, series: Series, alignment: SeriesAlignment, days: int, dated: bool
) -> None:
    def when(day: int) -> str:
        if dated:
            return str(np.datetime64(alignment.date) + np.timedelta64(day, "D"))
        return f"day {alignment.day + day:,}"

    if (first := int(series.days[0])) > 0:
        raise series.place.error(
            f"the series of {name} starts on {when(first)}, after the fit does on {when(0)}",
            "Give it a value for that day, or leave out the earlier data.",
        )
    if series.until_day is not None and series.until_day < days:
        raise series.place.error(
            f"the series of {name} ends on {when(series.until_day)}, before the fit does on "
            f"{when(days)}",
            LENGTHEN,
        )


def _why_day_zero_moves(request: FitRequest, regions: Sequence[Region]) -> str:
    """Says why day 0 has no fixed date. Returns "" if it has one, or if it starts each season."""
    if request.section.seasons:
        return ""
    if request.section.window_days:
        return "day 0 is the start of the window, which moves with the data"
    first, last = (end(region.day_zero for region in regions) for end in (min, max))
    if first == last:
        return ""
    return f"day 0 is the first report, which is on {first} in some fits and on {last} in others"


def timing_warnings(study: Study, request: FitRequest, regions: Sequence[Region]) -> Iterator[str]:
    """Warns of things that count their days from day 0, where calendar dates may be meant."""
    if request.section.seasons and not regions[0].by_day:
        long_series = {
            name: None
            for name, series in all_series(study.scenarios[0].parameters)
            for regional in series.regions.values() or [series]
            if not regional.zero and regional.days[-1] > _LONGEST_SEASON
        }
        for name in long_series:
            yield (
                f"The series of {name} starts again with each season, though its days run far "
                "past one. To keep it on the calendar, give it dates."
            )
    if (moves := _why_day_zero_moves(request, regions)) and (
        timed := list(_tied_to_day_zero(study))
    ):
        mend = "" if request.section.window_days else 'set "start_date", or '
        yield (
            f"These count their days from day 0, and {moves}: {', '.join(dict.fromkeys(timed))}. "
            f"To keep a change on the calendar, {mend}let a parameter follow a series."
        )


def _tied_to_day_zero(study: Study) -> Iterator[str]:
    """Names what happens a fixed number of days after day 0. Days that are fitted do not count."""
    baseline, model = study.scenarios[0], study.model
    for i in baseline.intervention_places:
        numbers, template = baseline.interventions[i], study.templates[i]
        unset = {"from_day": 0.0, "until_day": OFF["until_day"]}
        if not template.trigger and numbers["from_day"] == 0:
            unset |= {key: OFF[key] for key in ("for_days", "ramp_days")}
        if any(isinstance(numbers[k], float) and numbers[k] != v for k, v in unset.items()):
            yield f"the intervention on {template.parameter}"
    fitted = {
        name
        for name, settings in baseline.parameters.items()
        if any(isinstance(setting, Unknown) for setting in settings.flat)
    }
    names = study.layout.names
    if any(not fitted & names.roots_of(event.timing) for event in model.events):
        yield "the model's events"

    def reads_time(tree: Tree) -> bool:
        if not isinstance(tree, Call):
            return tree == "t"
        if tree.function in _MEASURING and any(x in fitted for x in tree.arguments):
            return any(reads_time(x) for x in tree.arguments if x != "t")
        return any(map(reads_time, tree.arguments))

    if any(reads_time(expression.tree) for expression in model.expressions()):
        yield '"t" in the model'
