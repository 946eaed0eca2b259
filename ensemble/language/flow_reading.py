"""Reads the entries under `flows` and `events`, giving one Flow for each source compartment."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.inputs.frames import Frame, locate_table
from ensemble.inputs.place import Place
from ensemble.inputs.tables.matrices import read_matrix, reordered
from ensemble.inputs.yaml.schema import validate
from ensemble.language import schema
from ensemble.language.expressions import Call, Expression, Tree, call, parse_expression
from ensemble.language.model import Flow, Move, Order, Schedule, Strata, Supply
from ensemble.language.values import number_at, warning_at

MAX_EVENT_DAYS = 1000


def read_order(raw: Mapping[str, Sequence[str]], place: Place) -> Order:
    if len(raw) > 1:
        raise place.error("an order can follow one stratification only")
    for ranked, labels in raw.items():
        keyword = labels in (["first_to_last"], ["last_to_first"])
        return Order(ranked, labels[0] if keyword else tuple(labels))
    return Order()


def can_be_signed(flow: Flow) -> bool:
    return not (flow.ends_dwell or flow.move or flow.supply or flow.schedule or flow.noise)


def both_ways(flow: Flow) -> tuple[Flow, Flow]:
    """Split a signed flow in two: its positive part forwards, its negative part backwards."""
    size = flow.size
    assert size
    forward = replace(size, tree=call("max", size.tree, 0.0))
    back: Tree = call("max", call("negate", size.tree), 0.0)
    if flow.rate:
        back = call("*", back, str(flow.source))
    return (
        replace(flow, rate=forward) if flow.rate else replace(flow, asked=forward),
        replace(
            flow,
            source=flow.target,
            target=flow.source,
            place=flow.place / "signed",
            rate=None,
            asked=replace(size, tree=back),
            backward=True,
        ),
    )


class FlowReader:
    def __init__(self, file: schema.ModelFile, strata: Strata, folder: Path) -> None:
        self._compartments, self._strata, self._folder = list(file.compartments), strata, folder
        self._people = next(iter(file.populations.values()), self._compartments)

    def flows(self, entry: schema.FlowEntry, place: Place) -> Iterator[Flow]:
        def given(key: str) -> Expression | None:
            raw = getattr(entry, key)
            return None if raw is None else parse_expression(raw, place / key)

        sizes = [entry.rate, entry.people_per_day, entry.share, entry.supply]
        if sum(size is not None for size in sizes) > 1:
            raise place.error("a flow takes only one of rate, people_per_day, share and supply")
        if entry.limit and (entry.people_per_day is None or entry.source is None):
            raise (place / "limit").error('"limit" applies to people_per_day out of a compartment')
        for key in ("order", "coverage", "covered"):
            if getattr(entry, key) not in (None, {}) and entry.supply is None:
                raise (place / key).error(f'"{key}" applies to a supply', 'Add "supply".')
        flow = replace(
            self._bare(entry, place),
            rate=given("rate"),
            noise=given("noise"),
            asked=given("people_per_day") or given("supply"),
            fuzzy=entry.limit == "fuzzy",
        )
        if entry.supply is not None:
            supply = Supply(read_order(entry.order, place / "order"), given("coverage"))
            flow = replace(flow, supply=self._with_covered(supply, given("covered"), flow))
        elif isinstance(entry.share, dict) and entry.share:
            shares = {k: parse_expression(v, place / "share" / k) for k, v in entry.share.items()}
            flow = replace(flow, shares=shares)
        elif share := given("share"):
            flow = replace(flow, shares={None: share})
        elif flow.ends_dwell and flow.move and flow.move.matrix is not None:
            flow = replace(flow, rate=parse_expression(1, place))
        elif flow.ends_dwell and flow.only:
            flow = replace(flow, shares={None: parse_expression(1, place)})
        if flow.noise and (entry.signed or not flow.rate):
            raise (place / "noise").error(
                '"noise" applies to a rate, without "signed"',
                'Write this flow with "rate", the share of its source that moves in a day.',
            )
        if entry.signed and not can_be_signed(flow):
            raise (place / "signed").error(
                '"signed" applies to a rate or people_per_day, without "move"',
                "Write a flow for each direction, with max(0, ...) around its size.",
            )
        flows = self._for_each_source(flow, entry.source)
        return (half for one in flows for half in both_ways(one)) if entry.signed else flows

    def events(self, entry: schema.EventEntry, place: Place) -> Iterator[Flow]:
        flow = self._bare(entry, place)
        if entry.source is None:
            raise place.error('an event needs "from"', "Name compartments, or write all.")
        if entry.share is None and (flow.move is None or flow.move.matrix is None):
            raise place.error('an event needs the "share" that moves', "For everyone, write 1.")
        share = parse_expression(1 if entry.share is None else entry.share, place / "share")
        flow = replace(flow, rate=share, schedule=_schedule(entry, place))
        return self._for_each_source(flow, entry.source)

    def _bare(self, entry: schema.FlowEntry | schema.EventEntry, place: Place) -> Flow:
        move = self._move(entry.move, place / "move")
        return Flow(entry.name, None, entry.to, place, only=entry.only, move=move)

    def _for_each_source(self, flow: Flow, sources: Sequence[str] | None) -> Iterator[Flow]:
        if sources is None:
            yield flow
            return
        if sources == ["all"] and "all" not in self._compartments:
            sources = [name for name in self._people if name != flow.target or flow.move]
        if not sources or len(set(sources)) < len(sources):
            raise (flow.place / "from").error('"from" needs compartments, each named once')
        for source in sources:
            yield replace(
                flow, source=source, target=flow.target or (source if flow.move else None)
            )

    def _move(self, raw: Mapping[str, Any], place: Place) -> Move | None:
        if len(raw) > 1:
            raise place.error("a flow moves people along one stratification", "Write two flows.")
        for over, to in raw.items():
            if isinstance(to, dict) and "matrix" in to:
                entry = validate(schema.MatrixEntry, to, place / over)
                return self._by_matrix(entry, over, place / over / "matrix")
            if not isinstance(to, str | int):
                raise (place / over).error(
                    "this is no place to move to",
                    "Write next, a label, another stratification, or {matrix: ROWS or FILE}.",
                )
            return Move(over, str(to))
        return None

    def _by_matrix(self, entry: schema.MatrixEntry, over: str, place: Place) -> Move:
        labels, raw, doubt = self._strata.get(over, ()), entry.matrix, None
        if isinstance(raw, str | Frame):
            path = locate_table(self._folder, raw)
            may_turn = entry.transpose is None
            matrix, named, doubt = read_matrix(path, entry.sheet, entry.column, labels, may_turn)
            if named and sorted(named) != sorted(labels):
                raise place.error(
                    f"the matrix is labelled {', '.join(named)}, and {over} is {', '.join(labels)}",
                    "Use the same labels.",
                )
            order = [named.index(label) for label in labels] if named else range(len(matrix))
            matrix = reordered(matrix, order, raw)
        elif isinstance(raw, list) and all(isinstance(r, list) and len(r) == len(raw) for r in raw):
            matrix = np.array([[number_at(x, place / i) for x in row] for i, row in enumerate(raw)])
        else:
            raise place.error("the matrix must be a file's path, or a square list of rows")
        # In a generator, all that leaves one place adds up to 0 with the diagonal.
        by_rows, by_columns = (
            (np.abs(matrix.sum(axis)) <= 1e-3 * -matrix.diagonal()).all() for axis in (1, 0)
        )
        if by_rows and not by_columns:
            doubt = None
        elif by_columns and not by_rows:
            doubt = doubt or ("each row, although the columns add up to 0,", "each column")
        # Staying is no move, so a generator's negative diagonal does no harm.
        matrix = np.where(np.eye(len(matrix), dtype=bool), 0.0, matrix)
        if not (np.isfinite(matrix) & (matrix >= 0)).all():
            raise place.error("rates of moving must be finite, and 0 or more")
        warning = ""
        if doubt and entry.transpose is None and (matrix != matrix.T).any():
            warning = warning_at(
                place,
                f"In this matrix, {doubt[0]} was taken as where people are, and {doubt[1]} as "
                'where they go. Beside "matrix", "transpose: true" swaps them, and "transpose: '
                'false" confirms it.',
            )
        return Move(over, matrix=matrix.T if entry.transpose else matrix, warning=warning)

    def _with_covered(self, supply: Supply, covered: Expression | None, flow: Flow) -> Supply:
        """Fill in who counts as covered: by default, the people in the flow's destination."""
        if supply.coverage is None:
            if covered:
                raise covered.place.error('"covered" needs a "coverage" to reach', "Add one.")
            return supply
        move, here = flow.move, flow.place / "coverage"
        if covered is None and move and move.to in self._strata.get(move.over, ()):
            there = Call("pick", ("stratum_size",), labels=(f"{move.over}={move.to}",))
            covered = Expression(f"stratum_size[{move.to}]", there, here)
        elif covered is None and flow.target and not move:
            covered = Expression(flow.target, flow.target, here)
        elif covered is None:
            raise here.error("nothing says who counts as covered", 'Add "covered: EXPRESSION".')
        return replace(supply, covered=covered)


def _schedule(entry: schema.EventEntry, place: Place) -> Schedule:
    if (entry.on_days is None) == (entry.every_days is None):
        raise place.error('an event needs either "on_days" or "every_days"', "Give exactly one.")
    if entry.on_days is None:
        every = parse_expression(entry.every_days, place / "every_days")
        first, until = (
            None if raw is None else parse_expression(raw, place / key)
            for key, raw in (("from_day", entry.from_day), ("until_day", entry.until_day))
        )
        return Schedule((first or every,), every, until)
    if entry.from_day is not None or entry.until_day is not None:
        raise place.error('"from_day" and "until_day" apply to "every_days"', "Remove them.")
    days = entry.on_days if isinstance(entry.on_days, list) else [entry.on_days]
    if not 1 <= len(days) <= MAX_EVENT_DAYS:
        raise (place / "on_days").error(f"an event takes 1 to {MAX_EVENT_DAYS:,} days")
    return Schedule(tuple(parse_expression(x, place / "on_days" / i) for i, x in enumerate(days)))
