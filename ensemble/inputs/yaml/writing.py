"""Writes data as YAML that `read_yaml` reads back unchanged."""

import json
import re
from typing import Any

import yaml

_NEEDS_NO_QUOTES = re.compile(r"(?!null$)[\w.+/%-][\w .+*/%()<>=^-]*", re.IGNORECASE)
_LONGEST_INLINE = 90


class _Writer(yaml.SafeDumper):
    """A dumper that leaves numeric-looking text unquoted, since we read every scalar as text."""

    yaml_implicit_resolvers = {}  # noqa: RUF012

    def ignore_aliases(self, data: Any) -> bool:
        return True


def _text(writer: _Writer, text: str) -> yaml.Node:
    style = None if _NEEDS_NO_QUOTES.fullmatch(text) else '"'
    return writer.represent_scalar("tag:yaml.org,2002:str", text, style)


def _number(writer: _Writer, number: float) -> yaml.Node:
    return _text(writer, repr(number).replace("inf", ".inf"))


def _nothing(writer: _Writer, _: None) -> yaml.Node:
    return writer.represent_scalar("tag:yaml.org,2002:str", "null")


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)


def _inline_where_short(node: yaml.Node, value: Any, level: int) -> None:
    if isinstance(node, yaml.MappingNode):
        short = level > 1 and len(repr(value).replace("'", "")) < _LONGEST_INLINE
        node.flow_style = short and "interventions" not in value
        for (_, child), item in zip(node.value, value.values(), strict=True):
            _inline_where_short(child, item, level + 1)
    elif isinstance(node, yaml.SequenceNode):
        node.flow_style = _depth(value) == 1
        for child, item in zip(node.value, value, strict=True):
            _inline_where_short(child, item, level + 1)


_Writer.add_representer(str, _text)
_Writer.add_representer(float, _number)
_Writer.add_representer(type(None), _nothing)


def yaml_text(data: dict[str, Any]) -> str:
    node = _Writer(None, sort_keys=False).represent_data(data)  # type: ignore[arg-type]
    _inline_where_short(node, data, 0)
    # The reader tidies odd spaces away, unless they are escapes.
    is_plain = json.dumps(data, ensure_ascii=False).isprintable()
    return str(yaml.serialize(node, Dumper=_Writer, allow_unicode=is_plain, width=100))
