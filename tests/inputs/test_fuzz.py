"""Whatever a file holds, a reader returns or raises InputError."""

import io
import random
from contextlib import suppress

import openpyxl
import pytest

from ensemble.errors import InputError
from ensemble.inputs.tables.detection import read_grid
from ensemble.inputs.tables.matrices import labelled_table, read_matrix
from ensemble.inputs.tables.table import read_table
from ensemble.inputs.yaml.reading import read_yaml

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.errors.EnsembleWarning")

ROUNDS = [250, pytest.param(2500, marks=pytest.mark.slow)]
PIECES = [
    *"\n\n\n,,,;;\t |\"'#:-.%[]{}&*!?>\\\0\x1e\x1f\r\x85\u2028\u00a0\ufeff\u201c\u00b2\U0001f600",
    *["1", "0,5", "1.234", "1e999", "NA", "# ", "sep=", "<<: ", "*a", "---", "Total", "9" * 500],
]
STUDY = "a: &a {b: [1, 2.5], c: 'x'}\nd:\n  - <<: *a\n    e: |\n      text\n  - ~\n"
TABLES = ["T\n,a,b\na,1,2.5\nb,3,4\n\nNote: x\n", "a;1,5\nb;2\n", "a\n1\n", "1 2\n3 4\n", ""]


def mutate(text, rng):
    for _ in range(rng.randint(1, 5)):
        at = rng.randint(0, len(text))
        text = text[:at] + rng.choice(PIECES) + text[at + rng.choice([0, 0, 1, 4]) :]
    return text.encode(rng.choice(["utf-8"] * 6 + ["utf-16-le", "cp1252"]), errors="replace")


def read_in_every_way(path):
    with suppress(InputError):
        read_matrix(path)
    for reader in (read_table, lambda path: labelled_table(read_grid(path, None, labelled=True))):
        with suppress(InputError):
            table = reader(path)
            for name in reversed(table.columns):
                assert len(table.numbers(name, allow_missing=True)) == len(table)


@pytest.mark.parametrize("rounds", ROUNDS)
def test_yaml(tmp_path, rounds):
    rng = random.Random(rounds)
    for _ in range(2 * rounds):
        (tmp_path / "f").write_bytes(mutate(STUDY, rng))
        with suppress(InputError):
            read_yaml(tmp_path / "f")


@pytest.mark.parametrize("rounds", ROUNDS)
def test_tables(tmp_path, rounds):
    rng = random.Random(rounds)
    for _ in range(rounds):
        (tmp_path / "f").write_bytes(mutate(rng.choice(TABLES), rng))
        read_in_every_way(tmp_path / "f")


def test_damaged_workbooks(tmp_path):
    book, saved, rng = openpyxl.Workbook(), io.BytesIO(), random.Random(0)
    for row in [[None, "a", True], ["a", 1, 2.5], ["b", "=1+1", 1e300]]:
        book.active.append(row)
    book.save(saved)
    for _ in range(20):
        content = bytearray(saved.getvalue())
        content[rng.randrange(len(content))] ^= 0xFF
        (tmp_path / "f").write_bytes(content)
        read_in_every_way(tmp_path / "f")
