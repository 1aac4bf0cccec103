"""The one place that opens and decodes the files that users hand in."""

import codecs
import json
import re
import stat
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from gridconsensus.errors import InputError
from gridconsensus.readers.notices import warn

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
# From each escaped byte to its Windows-1252 character, or its Latin-1 one where that code page has a gap.
_LEGACY_CHARACTERS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_SNIFFED_BYTES = 4096
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_DOS_END_OF_FILE = "\x1a"
_PACKED = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\x1f\x8b": "a gzip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel file",
}
# Western text has a few accented letters among plain ones. Other scripts fill whole words with bytes above 127.
_NOT_WESTERN = re.compile("(?:[\udc80-\udcff][@-~]?){4}|[\udc81\udc83\udc8d\udc8f\udc90\udc9d]")
_OTHER_CODE_PAGE = "is not UTF-8, but in a code page such as Shift-JIS, GBK or Windows-1251"
_ODD_SPACES = "\xa0\u2000-\u200b\u202f\u205f\u3000\ufeff"
_QUOTED_OR_ODD_SPACE = re.compile(
    r"""#[^\n]*|"{3}(?:\\.|[^\\])*?"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*+"?|'[^'\n]*+'?|""" + f"([{_ODD_SPACES}])",
    re.DOTALL,
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """Read a regular file of at most this size."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path}: this is a directory, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: this is a pipe or a device, not a file")
        if status.st_size > limit_bytes:
            raise InputError(f"{path}: the file has {status.st_size:,} bytes; the limit is {limit_bytes:,}")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid file name") from None


def read_text(path: Path, limit_bytes: int, encoding: str | None = None) -> str:
    """Read text, with every line ending as a line feed. By default: UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1."""
    data = read_bytes(path, limit_bytes)
    for mark, kind in _PACKED.items():
        if data.startswith(mark):
            raise InputError(f"{path}: this is not a text file but {kind}; unpack it, or save it as text")
    try:
        text = data.decode(encoding) if encoding else _decode(data, path)
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: the file starts as {error.encoding} text but is damaged: {error.reason}") from None
    except (LookupError, ValueError):
        raise InputError(f"{path}: there is no encoding {encoding!r}; try shift_jis, gbk or cp1251") from None
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    if "\r" in text:
        # A doubled carriage return comes from writing CRLF through a text-mode file on Windows.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if junk := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, junk.start()) + 1
        raise InputError(f"{path}: this is not a text file: line {line} holds the control code {ord(junk[0]):#04x}")
    return text


def read_toml(path: Path, limit_bytes: int) -> dict[str, Any]:
    text = with_plain_spaces(read_text(path, limit_bytes))
    try:
        return tomllib.loads(text)
    except ValueError as error:
        place = re.search(r"line (\d+), column (\d+)", str(error))
        line, column = map(int, place.groups()) if place else (text.count("\n") + 1, 1)
        raise InputError(f"{path}: {error}{_hidden_cause(text, line, column, path)}") from None
    except RecursionError:
        raise InputError(f"{path}: its arrays or tables are nested too deeply") from None


def parsed_json(text: str, path: Path) -> Any:
    try:
        return json.loads(text := with_plain_spaces(text))
    except json.JSONDecodeError as error:
        cause = _hidden_cause(text, error.lineno, error.colno, path)
        raise InputError(f"{path}: this is not JSON: {error}{cause}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON: {error}") from None


def with_plain_spaces(text: str) -> str:
    """Text that is copied from a page or a document holds non-breaking spaces. Those within quotes are kept."""
    if text.isascii() or not re.search(f"[{_ODD_SPACES}]", text):
        return text
    return _QUOTED_OR_ODD_SPACE.sub(lambda found: " " if found[1] else found[0], text)


def _hidden_cause(text: str, line: int, column: int, path: Path) -> str:
    """What a parser's message leaves out: a wrong encoding, or a character that looks like another."""
    shown = text.split("\n")[line - 1]
    if shown.isascii():
        return "; in a path, write / for \\" if shown[: column - 1][-2:-1] == "\\" else ""
    data = path.read_bytes()  # in Shift-JIS and GBK, half of a character can look like a backslash
    if "\\" in shown[: column + 1] and data.decode("utf-8", "ignore").encode() != data and b"\0" not in data:
        return f"; the file {_OTHER_CODE_PAGE}: save it as UTF-8"
    odd = next((character for character in shown[column - 1 : column + 1] if not character.isascii()), None)
    return f"; it has {odd!r} ({unicodedata.name(odd, 'unnamed').lower()}) there: type it anew in ASCII" if odd else ""


def _decode(data: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    for encoding in (*_unmarked_utf16(data[:_SNIFFED_BYTES]), "utf-8"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    # Byte by byte, so that one legacy character pasted into UTF-8 does not garble all the others.
    escaped = data.decode("utf-8", "surrogateescape")
    if found := _NOT_WESTERN.search(escaped):
        line = escaped.count("\n", 0, found.start()) + 1
        warn(path, f"line {line} {_OTHER_CODE_PAGE}, so names will be garbled: save the file as UTF-8")
    return escaped.translate(_LEGACY_CHARACTERS)


def _unmarked_utf16(start: bytes) -> list[str]:
    """Digits, spaces and Latin letters in UTF-16 have a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 8:
        return []
    return ["utf-16-le" if odd > even else "utf-16-be"]
