"""Text files give the same text however they were saved."""

import codecs
import os
from pathlib import Path

import pytest

from gridconsensus.errors import InputError
from gridconsensus.readers.text import read_text, read_toml

TEXT = "name = 'Málaga'\nload = 3\n"


def decoded(folder: Path, data: bytes, limit_bytes: int = 1000) -> str:
    path = folder / "input.txt"
    path.write_bytes(data)
    return read_text(path, limit_bytes)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_do_not_matter(tmp_path: Path, encoding: str, line_end: str) -> None:
    assert decoded(tmp_path, TEXT.replace("\n", line_end).encode(encoding)) == TEXT


@pytest.mark.parametrize(
    ("data", "text"),
    [
        (b"", ""),
        (b"\xc3\xa1 \xe9", "á é"),
        (b"5 \x80", "5 €"),
        (b"\x81\xe9", "\x81é"),
        (b"a\r\n\x1a", "a\n"),
        (codecs.BOM_UTF8 * 2 + b"a", "a"),
    ],
)
def test_legacy_forms(tmp_path: Path, data: bytes, text: str) -> None:
    assert decoded(tmp_path, data) == text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (bytes(range(256)), "not a text file"),
        (bytes(100), "not a text file"),
        (b"a\nb\nPK\x03\x04", "line 3"),
        (TEXT.encode("utf-16")[:-1], "damaged"),
        (b"x" * 1001, "the limit is 1,000"),
    ],
)
def test_bad_content_is_refused(tmp_path: Path, data: bytes, cause: str) -> None:
    with pytest.raises(InputError, match=f"input.txt: .*{cause}"):
        decoded(tmp_path, data)


def test_a_file_at_the_limit_is_read(tmp_path: Path) -> None:
    assert decoded(tmp_path, b"abc", limit_bytes=3) == "abc"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent", "no such file"), (".", "directory"), ("a\0b", "not a valid file name"), ("x" * 999, "cannot be read")],
    ids=["absent", "directory", "nul", "long"],
)
def test_a_path_that_is_no_file_is_refused(tmp_path: Path, name: str, cause: str) -> None:
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / name, 1000)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_refused_without_waiting(tmp_path: Path) -> None:
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="pipe or a device"):
        read_text(tmp_path / "pipe", 1000)


def test_toml_may_hold_the_spaces_of_a_web_page(tmp_path: Path) -> None:
    (tmp_path / "a.toml").write_text("title\xa0=\u202f'5\xa0kW'\xa0# it's\n\xa0\xa0n = 1", encoding="utf-8")
    assert read_toml(tmp_path / "a.toml", 1000) == {"title": "5\xa0kW", "n": 1}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ('title = "需要予測表"'.encode("shift_jis"), "not UTF-8, but in a code page such as Shift-JIS"),
        ("title = “Winter”".encode(), "left double quotation mark"),
        ("load = −5".encode(), "minus sign"),
        (b'case = "C:\\grids\\a.m"', r"in a path, write / for \\"),
    ],
)
def test_bad_toml_names_what_cannot_be_seen(tmp_path: Path, data: bytes, cause: str) -> None:
    (tmp_path / "a.toml").write_bytes(data)
    with pytest.raises(InputError, match=f"a.toml: .*{cause}"):
        read_toml(tmp_path / "a.toml", 1000)


def test_another_script_in_a_legacy_code_page_gives_a_warning(tmp_path: Path, caplog: pytest.LogCaptureFixture) -> None:
    decoded(tmp_path, "name = 'Größe'".encode("cp1252"))
    assert not caplog.messages
    decoded(tmp_path, "\nname = 'Москва'".encode("cp1251"))
    assert "line 2 is not UTF-8" in caplog.text
