"""Read a text file however an editor or a spreadsheet encoded it."""

import codecs
import re
from pathlib import Path

from rbrte_mpi.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARY_KINDS = {b"\x89HDF": "an HDF5 file", b"PK\x03\x04": "a workbook or an archive"}

# In Windows-1252: a byte that it lacks, a word of accents alone, or a symbol inside a word.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\x9f\xa1-\xff]{4}|[\xc0-\xff]{3}"
    rb"|[a-zA-Z][\x82-\x89\xa1-\xac\xb1\xb3\xb6\xb9-\xbf][a-z]"
)


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    # UTF-16 without a mark shows as a zero byte beside most characters.
    start = data[:2048]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return [encoding]
    return ["utf-8", "cp1252", "latin-1"]


def read_text(path: Path) -> str:
    """The file's text, with plain line ends."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if data[:4] in _BINARY_KINDS:
        raise InputError(f"{path}: this is {_BINARY_KINDS[data[:4]]}, where a text file is needed")
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding in ("cp1252", "latin-1") and _NOT_WESTERN.search(data):
                warn(
                    f"{path}: its encoding seems to be none of UTF-8, UTF-16 and Windows-1252, so "
                    "letters outside ASCII are read wrongly. Save it as UTF-8."
                )
            return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    raise InputError(
        f"{path}: this is not text in an encoding that is read: UTF-8, UTF-16 or Windows-1252"
    )
