import datetime
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from ensemble.errors import InputError
from ensemble.inputs.place import Place
from ensemble.inputs.yaml import reading as yaml_file
from ensemble.inputs.yaml.reading import MAX_VALUES, MAX_YAML_BYTES, as_yaml_data, read_yaml


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("yaml") / "study.yaml"

    def read(text):
        path.write_bytes(text.encode())
        return read_yaml(path)

    return read


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("no: 010\n2020: yes\nnull: 1:30", {"no": "010", "2020": "yes", "null": "1:30"}),
        ("a:\nb: ~\nc: null\nd: 'null'\ne: ''", dict.fromkeys("abc") | {"d": "null", "e": ""}),
        ("# nothing\n", None),
        ("---\na: 1\n---\n", {"a": "1"}),
        ("a:\n\tb:\n\t\t- c: 1\n\t\t\td: 2", {"a": {"b": [{"c": "1", "d": "2"}]}}),
        ("a:\n\t- b: 1\n\t  c: 2", {"a": [{"b": "1", "c": "2"}]}),
        ("a:\t1\t# note\n\t\nb: 2", {"a": "1", "b": "2"}),
        ("a:\n\u00a0\u00a0b:\u00a01", {"a": {"b": "1"}}),
        ("a: [1,2,30]\nb: [1.5,3, 4]", {"a": ["1", "2", "30"], "b": ["1.5", "3", "4"]}),
        ("a: \u201cFlu\u201d in winter", {"a": "\u201cFlu\u201d in winter"}),
        (
            "a: &a {x: 1, y: 2}\nb: {y: 3, <<: [*a, {x: 4}]}",
            {"a": {"x": "1", "y": "2"}, "b": {"x": "1", "y": "3"}},
        ),
    ],
)
def test_read_as_meant(read, text, expected):
    assert read(text)[0] == expected


# A key such as "a:1" with nothing after it is taken for a missing space, which is tested above.
KEYS = st.text("ab1 :", min_size=1).map(lambda key: re.sub(r":(?=\S)", ": ", key))


@given(
    st.recursive(
        st.text("ab1 :#-'\"é", max_size=5),
        lambda inner: st.lists(inner) | st.dictionaries(KEYS, inner),
        max_leaves=10,
    ),
    st.booleans(),
)
def test_what_pyyaml_writes_reads_back(read, value, flow):
    text = yaml.safe_dump({"key": value}, default_flow_style=flow)
    assert read(text)[0] == {"key": value}


def test_every_entry_has_its_line(read):
    _, place = read("# note\na:\n  b:\n    - 1\n\n    - {c: 2}\n")
    assert place.line_of == {
        (): 2, ("a",): 2, ("a", "b"): 3, ("a", "b", 0): 4, ("a", "b", 1): 6, ("a", "b", 1, "c"): 6
    }  # fmt: skip


@pytest.mark.parametrize("parser", [yaml_file._PARSER, yaml.BaseLoader])
@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("a: 1\nb: 2\n'a': 3", 3, "twice, on lines 1 and 3"),
        ("a: !!python/name:os.getcwd ''", 1, "tags"),
        ("a:\n  b:\n\tc: 2", 3, "tabs"),
        ("a:\n   b: 1\n\tc: 2", 3, "tabs"),
        ("a: 1\nb: \u201cx\u201d", 2, "curly"),
        ("a: 1\nb: \u201cx: y\u201d", 2, "curly"),
        ("a: 1\ndays:730\nc: 2", 2, "space is missing"),
        ("days:730\nc: 2", 1, "space is missing"),
        ("a: {min:2}", 1, "space is missing"),
        ("a: [1,000, 2,000]", 1, '"1,000" is ambiguous'),
        ("a: [1,000,2,000]", 1, '"1,000" is ambiguous'),
        ("a: [0,15, 0,5]", 1, '"0,15" is ambiguous'),
        ("a: [0, 0,5]", 1, '"0,5" is ambiguous'),
        ("a: {scale: 0,6, b: 2}", 1, '"0,6" is ambiguous'),
        ("a: [1, 2\nb: 3", 1, "not closed"),
        ("a: 'x\nb: 3", 1, "never closed"),
        ('a: "C:\\data\\x.csv"', 1, "backslash"),
        ("a:\n  \u2013 b: 1\n    c: 2", 2, "typographic dash"),
        ("a:\n  \u2013 b\n  \u2013 c", 2, "typographic dash"),
        ("a: 1\nb = 2\n", 2, '"="'),
        ("a: 1\n---\nb: 2", 3, "second document"),
        ("a: &a [*a]", 1, "alias"),
        ("a: {{b: 1}}", 1, "key must be a name"),
        ("a: " + "[" * 200, 1, "nested"),
    ],
)
def test_slips_are_named_at_their_line(read, monkeypatch, parser, text, line, message):
    monkeypatch.setattr(yaml_file, "_PARSER", parser)
    with pytest.raises(InputError, match=message) as caught:
        read(text)
    assert caught.value.where.line == line


def test_limits(read):
    def chain(first, link, length):
        links = (f"a{i + 1}: &a{i + 1} " + link.replace("*", f"*a{i}") for i in range(length))
        return "\n".join([f"a0: &a0 {first}", *links])

    for text, message in [
        (chain("x", "[*, *, *, *]", 30), "aliases expand"),
        (chain("x" * 100_000, "[*, *]", 6), "aliases expand"),
        (chain("x", "[*]", 100), "nested"),
        ("#" * (MAX_YAML_BYTES + 1), "too large"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text)


@pytest.mark.slow
def test_too_many_values(read):
    with pytest.raises(InputError, match="more than 200,000 values"):
        read("- a\n" * (MAX_VALUES + 1))


def test_python_data_takes_the_same_form():
    day = datetime.date(2020, 3, 1)
    data = {2020: (1, np.eye(2)), "p": Path("a"), "d": day, "f": len, "x": np.float32(0.5)}
    expected = {"2020": [1, [[1, 0], [0, 1]]], "p": "a", "d": "2020-03-01", "f": len, "x": 0.5}
    assert as_yaml_data(data, Place("study")) == expected


def test_python_data_has_limits():
    cycle, deep = {}, []
    cycle["a"] = [cycle]
    for _ in range(2000):
        deep = [deep]
    cases = [(cycle, "itself"), (deep, "nested"), ({1: 0, "1": 0}, "twice")]
    for data, message in [*cases, (np.zeros(MAX_VALUES + 1), "more than")]:
        with pytest.raises(InputError, match=message):
            as_yaml_data(data, Place("study"))
