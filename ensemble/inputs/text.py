"""Reads text files in whatever encoding an editor or a spreadsheet saved them."""

import codecs
import re
import stat
import warnings
from pathlib import Path

from ensemble.errors import EnsembleWarning, InputError, Location, shorten, suggest

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SAMPLE = 4096
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_SAVE_AS_TEXT = "Save it as plain text in UTF-8."


def read_text(path: Path, max_bytes: int) -> str:
    """Return the file's text, without a byte-order mark and with every line ending as "\\n"."""
    return decode(read_bytes(path, max_bytes), str(path))


def read_bytes(path: Path, max_bytes: int) -> bytes:
    where = Location(shorten(str(path)))
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode) and status.st_size <= max_bytes:
            return path.read_bytes()
    except FileNotFoundError:
        raise InputError("there is no such file", _nearest_file(path), where) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"the file cannot be read: {reason}", "", where) from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
        raise InputError(f"this is {kind}, not a file", "Give the path of a file.", where)
    raise InputError(
        f"the file is too large: {status.st_size:,} bytes, and the limit is {max_bytes:,}",
        "Check that it is the right file, or leave out what is not needed.",
        where,
    )


def decode(content: bytes, file: str) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, or else warn and use Windows-1252. `file` is for messages."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    declared = marked or _wide_encoding(content[:_SAMPLE])
    is_guessed = False
    try:
        text = content.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        if declared:
            raise InputError(
                f"this is not a text file, or its {declared.upper()} is damaged "
                f"at byte {error.start:,}",
                _SAVE_AS_TEXT,
                Location(file),
            ) from None
        # Valid UTF-8 is kept, for a file that two editors have written to.
        text, is_guessed = content.decode("utf-8", "surrogateescape").translate(_WINDOWS), True
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS programs end a file with 0x1a.
    if "\0" in text or _CONTROL.search(text, 0, _SAMPLE):
        raise InputError("this is not a text file", _SAVE_AS_TEXT, Location(file))
    if "\r" in text:  # "\r\r\n" is what a CSV writer leaves in a text-mode file on Windows.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if is_guessed:
        _warn_of_guess(text, file)
    return text


def _wide_encoding(sample: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 without a byte-order mark, from the positions of zero bytes."""
    if 8 * sample.count(0) < len(sample) or not sample:
        return None
    zero = tuple(2 * sample[start::4].count(0) > len(sample[start::4]) for start in range(4))
    if zero[1] and zero[2]:
        return "utf-32-be" if zero[0] else "utf-32-le"
    return "utf-16-be" if sample[0::2].count(0) > sample[1::2].count(0) else "utf-16-le"


def _warn_of_guess(text: str, file: str) -> None:
    non_ascii = re.search(r"[^\x00-\x7f]", text)
    at = non_ascii.start() if non_ascii else 0
    line = text.count("\n", 0, at) + 1
    start = max(text.rfind("\n", 0, at) + 1, at - 20)
    excerpt = text[start : at + 20].partition("\n")[0].strip()
    warnings.warn(
        f'{file}:{line}: the file is not UTF-8, so it was read as Windows-1252: "{excerpt}". '
        "If that looks wrong, save it as UTF-8.",
        EnsembleWarning,
        stacklevel=3,
    )


def _nearest_file(path: Path) -> str:
    try:
        mend = suggest(path.name, (other.name for other in path.parent.glob(f"*{path.suffix}")))
    except (OSError, ValueError):
        mend = ""
    return mend if mend.startswith("Did you mean") else "Check the path."


def resolve_path(folder: Path, reference: str) -> Path:
    """Resolve a path that was written in a file in `folder`, allowing for ~ and backslashes."""
    return folder / Path(reference.replace("\\", "/")).expanduser()
