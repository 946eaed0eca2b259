"""Extracts a table from a gzip or zip file. The format is detected by content, not by name."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath
from typing import IO, NamedTuple

from ensemble.errors import InputError, Location, shorten, suggest

ZIP, _EMPTY_ZIP, _GZIP = b"PK\x03\x04", b"PK\x05\x06", b"\x1f\x8b"
MAX_LAYERS = 2

_BLOCK_BYTES = 1 << 22
_SPREADSHEET_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}
_TABLE_SUFFIXES = {".csv", ".tsv", ".xlsx", ".parquet", ".gz"}


class Unpacked(NamedTuple):
    """A file's bytes, and its name for messages.

    `sheet` is the user's choice of sheet. It becomes None once it has been used to pick a zip
    member.
    """

    content: bytes
    file: str
    sheet: str | None


def unpack(content: bytes, file: str, sheet: str | None, max_bytes: int) -> Unpacked:
    """Remove any layers of gzip or zip. Other content, such as a workbook, is returned as it is."""
    layer = Unpacked(content, file, sheet)
    for _ in range(MAX_LAYERS + 1):
        try:
            inner = _unpack_once(layer, max_bytes)
        except InputError:
            raise
        except (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile) as why:
            raise InputError(
                f"this archive or workbook is damaged or locked ({shorten(str(why))})",
                "Fetch or save it again, without a password.",
                Location(layer.file),
            ) from None
        if inner is None:
            return layer
        layer = inner
    cause = f"the table is packed more than {MAX_LAYERS} times over"
    raise InputError(cause, "Unpack it first.", Location(file))


def _unpack_once(outer: Unpacked, max_bytes: int) -> Unpacked | None:
    content, file, sheet = outer
    if content.startswith(_GZIP):
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            return Unpacked(_read(stream, file, max_bytes), file, sheet)
    if not content.startswith((ZIP, _EMPTY_ZIP)):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if _SPREADSHEET_PARTS.intersection(archive.namelist()):
            return None
        name, sheet = _choose(archive.namelist(), sheet, file)
        file = f"{file} [{shorten(name)}]"
        check_unpacked(archive.getinfo(name).file_size, file, max_bytes)
        with archive.open(name) as member:
            return Unpacked(_read(member, file, max_bytes), file, sheet)


def _choose(names: list[str], sheet: str | None, file: str) -> tuple[str, str | None]:
    paths = {name: PurePosixPath(name.casefold()) for name in names if not name.endswith("/")}
    files = [name for name, path in paths.items() if not path.name.startswith(".")]
    tables = [name for name in files if paths[name].suffix in _TABLE_SUFFIXES]
    tables = tables if len(tables) == 1 and not _has_text_table(files) else files
    if sheet is not None:
        wanted = sheet.casefold()
        matches = [n for n in files if wanted in (n.casefold(), paths[n].name, paths[n].stem)]
        if len(matches) == 1:
            return matches[0], None
        if len(tables) != 1 or paths[tables[0]].suffix != ".xlsx":
            cause = f'the archive has no single file "{shorten(sheet)}"'
            raise InputError(cause, suggest(sheet, files), Location(file))
    if not tables:
        raise InputError("the archive is empty", "Check that it was saved.", Location(file))
    if len(tables) > 1:
        raise InputError(
            f"the archive has {len(files)} files: {shorten(', '.join(files))}",
            'Say which one with "sheet", or unpack it.',
            Location(file),
        )
    return tables[0], sheet


def _has_text_table(names: list[str]) -> bool:
    texts = [name for name in map(str.casefold, names) if name.endswith((".txt", ".dat"))]
    return any(not any(word in name for word in ("read", "licen", "note")) for name in texts)


def _read(stream: IO[bytes] | gzip.GzipFile, file: str, max_bytes: int) -> bytes:
    unpacked = io.BytesIO()
    while block := stream.read(_BLOCK_BYTES):
        check_unpacked(unpacked.tell() + len(block), file, max_bytes)
        unpacked.write(block)
    return unpacked.getvalue()


def check_unpacked(size: int, file: str, max_bytes: int) -> None:
    if size > max_bytes:
        cause = f"the table is too large: over {max_bytes:,} bytes unpacked"
        raise InputError(cause, "Leave out what is not needed.", Location(file))
