"""What every table offers its readers, whether it came from text or from arrays."""

from collections.abc import Sequence
from typing import Protocol

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError


class Table(Protocol):
    """The wanted columns of a table.

    A table is opened with the *names* of its required and optional columns. Its own *headings* may
    spell them otherwise, as "Sigma [%]" does "sigma". A required one that is absent raises
    `MissingValues` on opening.
    """

    names: tuple[str, ...]  # The wanted columns that it has.
    headings: dict[str, str]  # By name. It is empty for a text without a header.
    all_headings: Sequence[str]  # With those of the columns that are not wanted.

    def texts(self, name: str) -> list[str]:
        """The cells of one column, as text."""

    def numbers(self, names: Sequence[str]) -> Floats:
        """These columns, (rows, names). A cell that is not a finite number is an error."""

    def fault(self, index: int, name: str, cause: str) -> InputError:
        """An error to raise, which names a cell. `index` counts the rows of data from 0."""
