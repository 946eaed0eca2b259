from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble.inputs.yaml.reading import read_yaml
from ensemble.inputs.yaml.writing import yaml_text

AWKWARD = [
    "null",
    "~",
    "",
    "no",
    "1,000",
    "a: b",
    "a:b",
    "<<",
    "- x",
    "-",
    "% x",
    "*a",
    "x #y",
    "---",
]
AWKWARD += ["\u201cquoted\u201d", "two\nlines", " padded ", "tab\there", "85+", "15%", "\u00a0"]
TEXT = st.sampled_from(AWKWARD) | st.text(st.characters(exclude_categories=["Cs"]), max_size=8)
DATA = st.recursive(
    TEXT | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
)


@settings(max_examples=150)
@given(st.dictionaries(TEXT, DATA, min_size=1, max_size=3))
def test_what_is_written_reads_back_the_same(tmp_path, data):
    (tmp_path / "data.yaml").write_text(yaml_text(data), encoding="utf-8")
    assert read_yaml(tmp_path / "data.yaml")[0] == data


def test_it_is_written_as_people_write_studies():
    data = {"model": "sir", "parameters": {"R0": {"uniform": ["1.5", "3"]}, "share": "15%"}}
    assert yaml_text(data) == "model: sir\nparameters:\n  R0: {uniform: [1.5, 3]}\n  share: 15%\n"
