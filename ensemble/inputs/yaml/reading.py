"""YAML as plain lists, dicts and text, with the line of every entry.

Scalars stay text, because only the schema knows whether `no`, `2020` or `010` is a name.
"""

import datetime
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from ensemble.errors import InputError, Location, shorten
from ensemble.inputs.frames import Frame, as_frame, has_row_numbers, is_unlabelled, label_text
from ensemble.inputs.place import Key, Place
from ensemble.inputs.text import read_text
from ensemble.inputs.yaml import mistakes

MAX_YAML_BYTES = 2_000_000
MAX_NESTING = 40
MAX_VALUES = 200_000

_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TAB_WIDTHS = (2, 4, 8)
_TAB_INDENT = re.compile(r" *\t\s*+[^#]")
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_UNPRINTABLE = re.compile("[\x00-\x08\x0e-\x1f\x7f-\x9f\ufffe\uffff]")
_BEFORE_COMMA = re.compile(r"[+\u2212-]?(?:[0-9]+|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)")
_AFTER_COMMA = re.compile(r"[0-9]+(?:[eE][+-]?[0-9]+)? ?%?|[0-9]{3}\.[0-9]+")
# The keys that take a list in which only the order counts.
_LISTS = frozenset(
    {"labels", "on_days", "decide", "interval95", "integers"}
    | {"uniform", "loguniform", "normal", "beta", "triangular"}
)
_TOO_DEEP = f"this is nested more than {MAX_NESTING} levels deep", "Flatten it."
_TOO_MANY = f"there are more than {MAX_VALUES:,} values", "Put long lists in a table file."


def read_yaml(path: Path) -> tuple[Any, Place]:
    """Return the file's content, or None if it is empty, and the `Place` of its root."""
    lines = mistakes.tidy_lines(read_text(path, MAX_YAML_BYTES))
    tabbed = [n for n, line in enumerate(lines, start=1) if _TAB_INDENT.match(line)]
    # Tabs are accepted if every usual tab width that gives valid YAML gives the same data.
    readings, errors = [], []
    for width in _TAB_WIDTHS if tabbed else _TAB_WIDTHS[:1]:
        try:
            readings.append(_read([mistakes.without_tabs(x, width) for x in lines], str(path)))
        except InputError as error:
            errors.append(error)
    if readings and all(data == readings[0][0] for data, _ in readings[1:]):
        return readings[0]
    if not readings and not (tabbed and errors[0].cause.startswith(mistakes.INVALID)):
        raise errors[0]
    raise InputError(*mistakes.TABS, Location(str(path), tabbed[0], lines[tabbed[0] - 1]))


def _read(lines: list[str], file: str) -> tuple[Any, Place]:
    root = _Composer(file, lines).document()
    if root is None:
        return None, Place(file)
    line_of: dict[tuple[Key, ...], int] = {(): root.line}
    return _expand(root, (), line_of), Place(file, (), line_of, lines)


def as_yaml_data(data: Any, place: Place, other: Callable[[Any, Place], Any] | None = None) -> Any:
    """Convert a user's Python data to the form that `read_yaml` gives, but keep its numbers.

    An object with labels, such as a DataFrame, becomes a `Frame`. `other` may convert what is left.
    """
    count = 0

    def convert(value: Any, at: Place, parents: tuple[int, ...]) -> Any:
        nonlocal count
        count += 1
        if id(value) in parents:
            raise at.error("this contains itself", "Give it a copy instead.")
        if len(parents) > MAX_NESTING:
            raise at.error(*_TOO_DEEP)
        if count > MAX_VALUES:
            raise at.error(*_TOO_MANY)
        parents = (*parents, id(value))
        if frame := as_frame(value, at.location.file):
            if (value := _unlabelled(frame.content, at)) is None:
                if other and "parameters" in at.keys and getattr(frame.content, "dtype", "") == "O":
                    # Its values may be distributions.
                    values = frame.as_pandas().map(lambda item: convert(item, at, parents))
                    return Frame(values, frame.name)
                return frame
        elif hasattr(value, "get_level_values") and value.dtype.kind not in "iuf":
            value = list(map(label_text, value))
        if isinstance(value, Mapping):
            entries = {}
            for key, item in value.items():
                if str(key) in entries:
                    raise at.error(f'the key "{key}" is given twice', "Keep one of them.")
                entries[str(key)] = convert(item, at / str(key), parents)
            return entries
        if hasattr(value, "__array__") and hasattr(value, "dtype"):
            if value.size > MAX_VALUES:
                raise at.error(*_TOO_MANY)
            array = value.__array__()
            value = (array.astype(str) if array.dtype.kind == "M" else array).tolist()
        if isinstance(value, list | tuple | range):
            return [convert(item, at / index, parents) for index, item in enumerate(value)]
        if isinstance(value, datetime.date):
            return value.isoformat().removesuffix("T00:00:00")
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        return other(value, at) if other else value

    return convert(data, place, ())


def _unlabelled(content: Any, place: Place) -> list[Any] | dict[str, Any] | None:
    """Return a Series as plain data if it lists names, or its place takes no table or strata."""
    if getattr(content, "ndim", 0) != 1 or not place.keys:
        return None
    series, key = content.to_series() if hasattr(content, "dims") else content, place.keys[-1]
    if key in _LISTS and place.keys[-2:-1] not in (("parameters",), ("values",)):
        return series.tolist() if series.dtype.kind in "iuf" else list(map(label_text, series))
    is_weighted = key == "choice" and not has_row_numbers(series.index)
    if is_weighted or (key == "table" and "dwell" in place.keys):
        return dict(zip(map(label_text, series.index), series.tolist(), strict=True))
    if key == "choice" and is_unlabelled(series.index):
        return series.tolist()
    is_text = series.dtype.kind == "O" and has_row_numbers(series.index)
    if is_text and key not in ("data", "series") and "parameters" not in place.keys:
        return list(map(label_text, series))
    return None


@dataclass(slots=True)
class _Node:
    """A parsed value. `values`, `characters` and `height` are its size with aliases expanded."""

    event: Any
    content: "str | list[_Node] | dict[str, tuple[_Node, _Node]]"
    values: int = 1
    characters: int = 0
    height: int = 0

    @property
    def line(self) -> int:
        return self.event.start_mark.line + 1

    @property
    def bare(self) -> str:
        """The text of a scalar without quotes, and "" for anything else."""
        is_bare = isinstance(self.event, yaml.ScalarEvent) and not self.event.style
        return self.event.value if is_bare else ""


def _expand(node: _Node, keys: tuple[Key, ...], line_of: dict[tuple[Key, ...], int]) -> Any:
    def child(key: Key, line: int, value: _Node) -> Any:
        line_of[(*keys, key)] = line
        return _expand(value, (*keys, key), line_of)

    if isinstance(node.content, dict):
        return {name: child(name, key.line, value) for name, (key, value) in node.content.items()}
    if isinstance(node.content, list):
        return [child(index, item.line, item) for index, item in enumerate(node.content)]
    return None if node.content in _NULLS and not node.event.style else node.content


class _Composer:
    """Builds nodes from the parser's events, so that it can stop as soon as a limit is passed."""

    def __init__(self, file: str, lines: list[str]) -> None:
        self.file, self.lines = file, lines
        self.anchors: dict[str, _Node] = {}
        self.values = self.characters = 0
        self.events: Iterator[Any] = yaml.parse("\n".join(lines), Loader=_PARSER)

    def error(self, line: int, cause: str, mend: str) -> InputError:
        line = min(line, len(self.lines))
        return InputError(cause, mend, Location(self.file, line, self.lines[line - 1]))

    def document(self) -> _Node | None:
        text = "\n".join(self.lines)
        if match := _UNPRINTABLE.search(text):
            cause = f"there is a control character (U+{ord(match[0]):04X}) in this line"
            raise self.error(text.count("\n", 0, match.start()) + 1, cause, "Type it again.")
        try:
            return self._only_document()
        except yaml.MarkedYAMLError as error:
            at, began = (
                min(mark.line + 1, len(self.lines)) if mark else 1
                for mark in (error.problem_mark, error.context_mark or error.problem_mark)
            )
            if "nesting depth" in str(error.problem):  # libyaml reads ahead, to its own limit
                raise self.error(at, *_TOO_DEEP) from None
            line, mistake = mistakes.explain(error.problem or "", self.lines, at, began)
            raise self.error(line, *mistake) from None
        except (yaml.YAMLError, UnicodeError) as error:
            raise InputError(f"{mistakes.INVALID} ({error})", "", Location(self.file)) from None

    def _only_document(self) -> _Node | None:
        root = None
        for event in self.events:
            if isinstance(event, yaml.NodeEvent):
                node = self._node(event, 0)
                if node.content != "" and root:
                    cause = 'a second document starts here, after "---"'
                    raise self.error(node.line, cause, 'Remove the "---", or split the file.')
                root = root or (node if node.content != "" else None)
        if root and (mistake := mistakes.tight_colon(root.bare)):
            raise self.error(root.line, *mistake)
        return root

    def _node(self, event: Any, depth: int) -> _Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, line, depth)
        if event.tag:
            cause = f'YAML tags such as "{shorten(event.tag)}" are not allowed'
            raise self.error(line, cause, 'Remove it, or put quotes around text that has a "!".')
        if depth > MAX_NESTING:
            raise self.error(line, *_TOO_DEEP)
        values, characters = self.values, self.characters
        self.values += 1
        if self.values > MAX_VALUES:
            raise self.error(line, *_TOO_MANY)
        if isinstance(event, yaml.ScalarEvent):
            node = _Node(event, event.value)
            self.characters += len(event.value)
            if mistake := mistakes.typographic(node.bare):
                raise self.error(line, *mistake)
        else:
            children = []
            while not isinstance(inner := next(self.events), yaml.CollectionEndEvent):
                children.append(self._node(inner, depth + 1))
            is_mapping = isinstance(event, yaml.MappingStartEvent)
            if event.flow_style:
                self._check_commas(children, is_mapping)
            node = _Node(event, self._entries(children) if is_mapping else children)
            node.height = 1 + max((child.height for child in children), default=0)
        node.values, node.characters = self.values - values, self.characters - characters
        if event.anchor:
            self.anchors[event.anchor] = node
        return node

    def _alias(self, event: Any, line: int, depth: int) -> _Node:
        node = self.anchors.get(event.anchor)
        if node is None:
            name = shorten(event.anchor)
            cause = f'the alias "*{name}" has no complete "&{name}" above it'
            raise self.error(line, cause, 'Define it first, or put quotes around text with a "*".')
        self.values += node.values
        self.characters += node.characters
        if self.values > MAX_VALUES or self.characters > MAX_YAML_BYTES:
            raise self.error(
                line,
                f"the aliases expand to more than {MAX_VALUES:,} values "
                f"or {MAX_YAML_BYTES:,} characters",
                "Use fewer aliases of aliases.",
            )
        if depth + node.height > MAX_NESTING:
            raise self.error(line, *_TOO_DEEP)
        return node

    def _entries(self, children: list[_Node]) -> dict[str, tuple[_Node, _Node]]:
        entries: dict[str, tuple[_Node, _Node]] = {}
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key.content, str):
                cause = "a key must be a name, not a list or a mapping"
                raise self.error(key.line, cause, "Check the brackets and braces.")
            if key.content in entries:
                first = entries[key.content][0].line
                cause = f'"{shorten(key.content)}" is given twice, on lines {first} and {key.line}'
                raise self.error(key.line, cause, "Keep one of them.")
            if value.content == "" and (mistake := mistakes.tight_colon(key.bare)):
                raise self.error(key.line, *mistake)
            entries[key.content] = key, value
        if "<<" not in entries or not entries["<<"][0].bare:
            return entries
        key, value = entries.pop("<<")
        merged: dict[str, tuple[_Node, _Node]] = {}
        for source in value.content if isinstance(value.content, list) else [value]:
            if not isinstance(source.content, dict):
                raise self.error(key.line, '"<<" can only merge mappings', 'Write "<<: *name".')
            for name, entry in source.content.items():
                merged.setdefault(name, entry)
        return merged | entries

    def _check_commas(self, children: list[_Node], is_mapping: bool) -> None:
        """Refuse [1,000, 2,000] and {scale: 0,6}, in which YAML would split the numbers."""
        pairs = list(pairwise(children))
        gaps = [_gap(left, right) for left, right in pairs]
        spaced = any(gap > 1 for gap in gaps)
        for index, ((left, right), gap) in enumerate(zip(pairs, gaps, strict=True)):
            if gap != 1 or not _AFTER_COMMA.fullmatch(right.bare):
                continue
            if is_mapping:
                suspect = index % 2 == 1 and children[index + 2].content == ""
            else:
                padded = re.match("0[0-9]", right.bare)
                suspect = bool(_BEFORE_COMMA.fullmatch(left.bare) and (spaced or padded))
            if suspect:
                number = shorten(f"{left.bare},{right.bare}")
                cause = f'"{number}" is ambiguous: it could be one number or two'
                raise self.error(left.line, cause, mistakes.AMBIGUOUS_COMMA)


def _gap(left: _Node, right: _Node) -> int:
    """Count the characters between two values, or return 0 if they are on different lines."""
    end, start = left.event.end_mark, right.event.start_mark
    return start.column - end.column if start.line == end.line else 0
