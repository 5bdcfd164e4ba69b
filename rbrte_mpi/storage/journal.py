"""The finished rows of a table of full solves, in FILE.checkpoint: one line of JSON for each.

Each line carries a checksum, so one that a kill has cut short is only solved again.
"""

import json
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from rbrte_mpi.errors import InputError, RbrteError
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.storage.hdf5 import FORMAT_VERSION


class Journal:
    def __init__(self, output: FilePath, fingerprint: str) -> None:
        self._path = Path(f"{output}.checkpoint")
        self._head = {"format_version": FORMAT_VERSION, "problem": fingerprint}

    def _read(self) -> Iterator[dict[str, Any]]:
        for line in self._path.read_bytes().splitlines():
            check, _, text = line.partition(b" ")
            if check == b"%08x" % zlib.crc32(text):
                yield json.loads(text)

    def open(self, resume: bool) -> dict[tuple[float, ...], dict[str, Any]]:
        """The finished rows by their parameters."""
        try:
            head, *rows = (list(self._read()) if self._path.exists() else []) or [self._head]
            if rows and not resume:
                raise InputError(
                    f"{self._path}: holds {len(rows)} finished row(s). Go on with --resume, or "
                    f"remove it."
                )
            if rows and head != self._head:
                raise InputError(
                    f"{self._path}: cannot resume, as the problem has changed. Write to another "
                    f"file."
                )
        except OSError as error:
            raise InputError(f"{self._path}: cannot be read: {error.strerror}") from error
        self.add([] if rows else [self._head], "ab" if rows else "wb")
        return {tuple(row["parameters"].values()): row for row in rows}

    def add(self, rows: Iterable[dict[str, Any]], mode: str = "ab") -> None:
        texts = (json.dumps(row).encode() for row in rows)
        try:
            with open(self._path, mode) as stream:
                stream.write(
                    b"\n" + b"".join(b"%08x %s\n" % (zlib.crc32(text), text) for text in texts)
                )
        except OSError as error:
            raise RbrteError(f"{self._path}: writing failed: {error.strerror}") from error

    def close(self, is_complete: bool) -> None:
        """It stays while rows have failed, so that a resumed run tries only those."""
        if is_complete:
            self._path.unlink(missing_ok=True)
