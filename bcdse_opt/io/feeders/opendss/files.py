"""Finds and decodes the files that a script names, as Windows would have."""

import codecs
import os
import re
import unicodedata
from functools import cache
from pathlib import Path

from bcdse_opt.errors import InputError, listing, nearest
from bcdse_opt.io.feeders.opendss import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ROOTED = re.compile(r"[a-zA-Z]:|/")
# What editors leave unseen in a line: hard spaces, zero-width marks and DOS's end of file.
_UNSEEN = {0xA0: " ", 0x202F: " ", 0x3000: " ", 0x200B: None, 0xFEFF: None, 0x1A: None}


def find(name: str, folder: Path, suffix: str = "") -> Path | None:
    """The file or folder that `name` means, in any letter case and with either slash."""
    name = name.strip().replace("\\", "/")
    if os.name != "nt" and name[1:2] == ":":
        return None
    return _walk(folder / name) or (_walk(folder / (name + suffix)) if suffix else None)


def find_moved(name: str, folder: Path, suffix: str = "") -> Path | None:
    """For a full path from another machine: the longest end of it that lies in `folder`."""
    name = name.strip().replace("\\", "/")
    parts = [part for part in name.split("/")[1:] if part] if _ROOTED.match(name) else []
    tails = ("/".join(parts[k:]) for k in range(len(parts)))
    return next((path for tail in tails if (path := find(tail, folder, suffix))), None)


def not_found(name: str, folder: Path) -> InputError:
    wanted = folder / name.strip().replace("\\", "/")
    beside = _walk(wanted.parent)
    known = [entry for same in _entries(beside).values() for entry in same] if beside else []
    place = "" if _ROOTED.match(name.replace("\\", "/")) else f" in {folder}"
    return InputError(f"there is no file '{name}'{place}{nearest(wanted.name, known)}")


def read_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the script in it")
    if not path.is_file():
        raise InputError(f"{path} is not an ordinary file")
    try:
        if path.stat().st_size > limits.FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES:,} bytes")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None


def read_text(path: Path) -> tuple[str, bool]:
    """The text of a file, and whether its encoding had to be guessed."""
    try:
        text, guessed = _decode(read_bytes(path))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {error.encoding} text") from None
    if "\0" in text[:8] or ("\0" in text and re.search("[\x01-\x08]", text)):
        raise InputError(f"{path} is not a text file")
    text = text.replace("\0", "")  # database exports leave stray ones
    if text.isascii():
        return text.replace("\x1a", ""), guessed
    return unicodedata.normalize("NFC", text.translate(_UNSEEN)), guessed


def _decode(data: bytes) -> tuple[str, bool]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding), False
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros):
            return data.decode(encoding), False
    try:
        return data.decode("utf-8-sig"), False
    except UnicodeDecodeError:
        # Line by line, since such a file has often been through two editors.
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        return "".join(map(_decode_line, lines)), True


def _decode_line(line: bytes) -> str:
    for encoding in ("utf-8", "cp1252"):
        try:
            return line.decode(encoding)
        except UnicodeDecodeError:
            continue
    return line.decode("latin-1")


def _walk(path: Path) -> Path | None:
    """`path` as it is spelled on disk."""
    if os.path.exists(path):
        return path
    parent = _walk(path.parent) if path.parent != path else None
    if parent is None:
        return None
    if os.path.exists(parent / path.name):
        return parent / path.name
    matches = _entries(parent).get(_fold(path.name), [])
    if len(matches) > 1:
        raise InputError(f"'{path.name}' could be any of {listing(sorted(matches))} in {parent}")
    return parent / matches[0] if matches else None


@cache
def _entries(folder: Path) -> dict[str, list[str]]:
    entries: dict[str, list[str]] = {}
    try:
        names = os.listdir(folder)
    except OSError:
        return entries
    for name in names:
        entries.setdefault(_fold(name), []).append(name)
    return entries


def _fold(name: str) -> str:
    """An archive from Windows may leave file names in its code page."""
    return unicodedata.normalize(
        "NFC", _decode_line(name.encode(errors="surrogateescape"))
    ).casefold()
