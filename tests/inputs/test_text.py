import pytest

from ensemble.errors import EnsembleWarning, InputError
from ensemble.inputs.text import read_text

TEXT = "région: São Paulo\ndays: 7\n"
ENCODINGS = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_unicode_form_reads_alike(tmp_path, encoding, mark, newline):
    (tmp_path / "f").write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(tmp_path / "f", 1000) == TEXT


def test_a_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "f").write_bytes(("a\n" + TEXT).encode("cp1252"))
    with pytest.warns(EnsembleWarning, match="f:2: .*Windows-1252.*région"):
        assert read_text(tmp_path / "f", 1000) == "a\n" + TEXT


def test_one_stray_byte_does_not_spoil_the_rest(tmp_path):
    (tmp_path / "f").write_bytes(TEXT.encode() + b"\xe9")
    with pytest.warns(EnsembleWarning):
        assert read_text(tmp_path / "f", 1000) == TEXT + "é"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\x01", "not a text file"),
        (b"\xef\xbb\xbfa\xe9b", "UTF-8 is damaged"),
        (b"x" * 101, "too large"),
    ],
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "f", 100)


@pytest.mark.parametrize(
    ("name", "message"),
    [("stduy.yaml", 'Did you mean "study.yaml"'), (".", "a folder"), ("a\0b", "cannot be read")],
)
def test_a_wrong_path_is_refused(tmp_path, name, message):
    (tmp_path / "study.yaml").touch()
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, 100)
