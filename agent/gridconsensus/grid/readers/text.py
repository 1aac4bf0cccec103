"""The one place that opens and decodes the files that users hand in."""

import codecs
import re
import stat
from pathlib import Path

from gridconsensus.errors import InputError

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


def read_text(path: Path, limit_bytes: int) -> str:
    """Read UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1 text, with every line ending as a line feed."""
    try:
        text = _decode(read_bytes(path, limit_bytes))
    except UnicodeDecodeError as error:
        raise InputError(f"{path}: the file starts as {error.encoding} text but is damaged: {error.reason}") from None
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    if "\r" in text:
        # A doubled carriage return comes from writing CRLF through a text-mode file on Windows.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if junk := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, junk.start()) + 1
        raise InputError(f"{path}: this is not a text file: line {line} holds the control code {ord(junk[0]):#04x}")
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    for encoding in (*_unmarked_utf16(data[:_SNIFFED_BYTES]), "utf-8"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    # Byte by byte, so that one legacy character pasted into UTF-8 does not garble all the others.
    return data.decode("utf-8", "surrogateescape").translate(_LEGACY_CHARACTERS)


def _unmarked_utf16(start: bytes) -> list[str]:
    """Digits, spaces and Latin letters in UTF-16 have a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) // 8:
        return []
    return ["utf-16-le" if odd > even else "utf-16-be"]
