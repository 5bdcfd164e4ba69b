"""Read a text file however an editor or a spreadsheet encoded it.

A byte-order mark settles the encoding. Without one, UTF-16 shows by its zero bytes, and otherwise
UTF-8 is tried, which other text seldom passes for. The last resort is Windows-1252. Text in any
other code page decodes as that too, to the wrong letters, so what looks like it gets a warning.
"""

import codecs
import re
from pathlib import Path

from rbrte_mpi.errors import InputError, warn

# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Windows-1252 lacks five bytes. Latin-1 has a character for every byte, and so never fails.
_WESTERN_ENCODINGS = ("cp1252", "latin-1")
# Files that are easily given in place of a text file. An .xlsx workbook is a zip archive.
_BINARY_KIND_BY_SIGNATURE = {b"\x89HDF": "an HDF5 file", b"PK\x03\x04": "a workbook or an archive"}
_SAMPLE_BYTES = 2048  # Of a file's start, in which the zero bytes of UTF-16 are counted.
_BYTE_ORDER_MARK = "\ufeff"
_DOS_END_OF_FILE = "\x1a"

# What Western text in Windows-1252 is unlikely to hold.
_NOT_WESTERN = re.compile(
    rb"""
    [\x81\x8d\x8f\x90\x9d]      # A byte that Windows-1252 lacks.
    | [\x80-\x9f\xa1-\xff]{4}   # Four characters in a row that are neither ASCII nor a space.
    | [\xc0-\xff]{3}            # Three accented letters in a row.
    | [a-zA-Z] [\x82-\x89\xa1-\xac\xb1\xb3\xb6\xb9-\xbf] [a-z]   # A symbol inside a word.
    """,
    re.VERBOSE,
)


def read_text(path: Path) -> str:
    """The file's text, with Unix line ends and without marks at its start or its end."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    for signature, kind in _BINARY_KIND_BY_SIGNATURE.items():
        if data.startswith(signature):
            raise InputError(f"{path}: this is {kind}, where a text file is needed")

    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" in text:  # The file is binary, or this is the wrong encoding.
            continue
        if encoding in _WESTERN_ENCODINGS and _NOT_WESTERN.search(data):
            warn(
                f"{path}: its encoding seems to be none of UTF-8, UTF-16 and Windows-1252, so "
                "letters outside ASCII are read wrongly. Save it as UTF-8."
            )
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        return text.lstrip(_BYTE_ORDER_MARK).rstrip(_DOS_END_OF_FILE)
    raise InputError(
        f"{path}: this is not text in an encoding that is read: UTF-8, UTF-16 or Windows-1252"
    )


def _likely_encodings(data: bytes) -> list[str]:
    """The encodings to try, in order."""
    for mark, encoding in _ENCODING_BY_MARK.items():
        if data.startswith(mark):
            return [encoding]
    # In UTF-16 an ASCII character has a zero byte: after it if little-endian, and else before it.
    sample = data[:_SAMPLE_BYTES]
    if _is_mostly_zero(sample[1::2]):
        return ["utf-16-le"]
    if _is_mostly_zero(sample[0::2]):
        return ["utf-16-be"]
    return ["utf-8", *_WESTERN_ENCODINGS]


def _is_mostly_zero(data: bytes) -> bool:
    return data.count(0) > len(data) / 2
