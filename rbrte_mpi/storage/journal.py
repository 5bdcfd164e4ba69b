"""The finished rows of a table of full solves, in FILE.checkpoint, from which it can be resumed.

It is a text file that only grows. Each line is a CRC-32 in hexadecimal, a space, and an object in
JSON. The first object is a header, and each other is a row as `solve --json` prints it. A line that
a kill has cut short fails its checksum, and that row is only solved again.
"""

import json
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rbrte_mpi.errors import InputError, RbrteError
from rbrte_mpi.files.atomic import FilePath

Row = dict[str, Any]

_JOURNAL_VERSION = 2  # The format of the HDF5 files when this one last changed.


def _checksum(text: bytes) -> bytes:
    return b"%08x" % zlib.crc32(text)


class Journal:
    """The journal of the table `output`, for the problem with this `fingerprint`.

    Call `open`, then `add` as rows are finished, and then `close`, all on one rank.
    """

    def __init__(self, output: FilePath, fingerprint: str) -> None:
        self._path = Path(f"{output}.checkpoint")
        self._header = {"format_version": _JOURNAL_VERSION, "problem": fingerprint}

    def open(self, resume: bool) -> dict[tuple[float, ...], Row]:
        """The rows that earlier runs have finished, by their parameters' values."""
        entries = self._read()
        rows = entries[1:]
        if not rows:
            self._write([self._header], "wb")
            return {}
        if not resume:
            raise InputError(
                f"{self._path}: holds {len(rows)} finished row(s). Go on with --resume, or "
                "remove it."
            )
        if entries[0] != self._header:
            raise InputError(
                f"{self._path}: cannot resume, as the problem, or what is read of its libraries, "
                "has changed. Write to another file."
            )
        self.add([])  # A journal that cannot be written fails here, before any solve.
        return {tuple(row["parameters"].values()): row for row in rows}

    def add(self, rows: Iterable[Row]) -> None:
        self._write(rows, "ab")

    def close(self, is_complete: bool) -> None:
        """The file stays while rows have failed, so that a resumed run tries only those."""
        if is_complete:
            self._path.unlink(missing_ok=True)

    def _read(self) -> list[Row]:
        """The objects on all whole lines."""
        try:
            lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        except OSError as error:
            raise InputError(f"{self._path}: cannot be read: {error.strerror}") from error
        entries = []
        for line in lines:
            checksum, _, text = line.partition(b" ")
            if checksum == _checksum(text):
                entries.append(json.loads(text))
        return entries

    def _write(self, entries: Iterable[Row], mode: str) -> None:
        # A newline first ends any line that was cut short, which would else spoil the next one.
        lines = [b"\n"]
        for entry in entries:
            text = json.dumps(entry).encode()
            lines.append(_checksum(text) + b" " + text + b"\n")
        try:
            with open(self._path, mode) as stream:
                stream.write(b"".join(lines))
        except OSError as error:
            raise RbrteError(f"{self._path}: writing failed: {error.strerror}") from error
