"""The tool that keeps the manual's outputs fresh."""

import pytest
from manual.examples import run_examples, with_outputs
from manual.outputs import agree, excerpt, tolerance_of


@pytest.mark.parametrize(
    ("shown", "found"),
    [
        ("R0   2.40\n─────", "R0 2.41\n───"),
        ("87,900 people", "88,000 people"),
        ("0.123456789", "0.12345712"),
        ("done in 3.1 s, at 1.4 million draws a second", "done in 12 s, at 900,000 draws a second"),
        ("Numerical error: up to 0.001% of it", "Numerical error: up to 0.003% of it"),
    ],
)
def test_another_processors_output_agrees(shown, found):
    assert agree(shown, found)


@pytest.mark.parametrize(
    ("shown", "found"),
    [
        ("R0 2.40", "R0 2.42"),
        ("by day 365", "by day 366"),
        ("2020-01-01", "2021-01-01"),
        ("10,000 draws", "11,000 draws"),
        ("14.8 million", "14.8 billion"),
        ("change 0.5", "change -0.5"),
        ("error 1e-05", "error 1e-03"),
        ("3 scenarios", "4 scenarios"),
        ("It fits.", "It fits. Warning: it does not."),
        ("", "1"),
    ],
)
def test_a_changed_number_or_sentence_is_stale(shown, found):
    assert not agree(shown, found)


def test_a_chain_may_differ_by_its_monte_carlo_error_and_no_more():
    assert not tolerance_of("ensemble run fit.yaml")
    tolerance = tolerance_of("ensemble fit school.yaml")
    shown = "R0  3.23  2.74 to 3.84  1.001  4,969"
    assert agree(shown, "R0  3.21  2.7 to 3.9  0.9999  3,120", tolerance)
    assert not agree(shown, "R0  4.2  2.74 to 3.84  1.001  4,969", tolerance)
    assert not agree(shown, "R0  3.23  2.74 to 3.84  1.3  12", tolerance)


def test_cuts_are_kept():
    output = "first\n\ncases 12\nnew line\ndeaths 3\nlast\n"
    assert excerpt(output, "") == output
    assert excerpt(output, "...\ncases 9\ndeaths 1\n...\n") == (
        "...\ncases 12\nnew line\ndeaths 3\n...\n"
    )
    assert excerpt(output, "first\n...\nlast\n") == "first\n...\nlast\n"


def test_a_page_is_remade(tmp_path):
    page = (
        "```yaml\n# a.yaml\nx: 1\n```\n\n```python\nx = 2\n```\n\nProse.\n\n```text\nleft\n```\n\n"
        "```python\nprint(x, open('a.yaml').read()[-2])\n```\n\n```text\n{}```\n"
    )
    (output,) = run_examples(page.format("2 7\n"), tmp_path)
    assert output.is_stale
    assert with_outputs(page.format("2 7\n"), [output]) == page.format("2 1\n")
