"""Parse the text of an OpenSn cross-section file into its counts and its blocks of numbers.

The grammar is that of OpenSn's framework/materials/multi_group_xs/xsfile.cc:

    NUM_GROUPS 2            a count
    SIGMA_T_BEGIN           a block, with a line for each entry: its indices from 0, and its value
    0 0.8
    SIGMA_T_END

Entries come in any order, and those left out are zero. Words after an entry's value are ignored,
as are lines that start with #.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.problem.libraries.library import MOST_ENTRIES
from rbrte_mpi.problem.schema import MOST_GROUPS

# The largest value of each count. These stop a slip before it can exhaust the memory.
_COUNTS = {"NUM_GROUPS": MOST_GROUPS, "NUM_MOMENTS": 1000, "NUM_PRECURSORS": 1000}
# The product of two values below this cannot overflow.
_LARGEST_VALUE = 1e150
# Stricter than `float`, which also takes "nan", "1_0" and the digits of other scripts.
_NUMBER = r"[-+]?([0-9]++\.?[0-9]*+|\.[0-9]+)([eE][-+]?[0-9]+)?"


class _Layout(NamedTuple):
    """What the lines of a block look like."""

    axes: tuple[str, ...]  # For each index, the count that limits it.
    first_words: tuple[str, ...] = ()  # If there are any, each line starts with one of them.
    is_signed: bool = False


_BY_GROUP = _Layout(("NUM_GROUPS",))
_BY_PRECURSOR = _Layout(("NUM_PRECURSORS",))
_BLOCKS = {
    "SIGMA_T": _BY_GROUP,
    "SIGMA_A": _Layout(("NUM_GROUPS",), is_signed=True),
    "SIGMA_F": _BY_GROUP,
    "NU_SIGMA_F": _BY_GROUP,
    "NU": _BY_GROUP,
    "NU_PROMPT": _BY_GROUP,
    "NU_DELAYED": _BY_GROUP,
    "BETA": _BY_GROUP,
    "CHI": _BY_GROUP,
    "CHI_PROMPT": _BY_GROUP,
    "VELOCITY": _BY_GROUP,
    "INV_VELOCITY": _BY_GROUP,
    "ENERGY_DEPOSITION": _Layout(("NUM_GROUPS",), is_signed=True),
    "PRECURSOR_DECAY_CONSTANTS": _BY_PRECURSOR,
    "PRECURSOR_FRACTIONAL_YIELDS": _BY_PRECURSOR,
    "GROUP_STRUCTURE": _Layout(axes=()),
    # Older files have the second word. The indices are the moment, from and to with either.
    "TRANSFER_MOMENTS": _Layout(
        ("NUM_MOMENTS", "NUM_GROUPS", "NUM_GROUPS"),
        ("M_GFROM_GTO_VAL", "M_GPRIME_G_VAL"),
        is_signed=True,
    ),
    "CHI_DELAYED": _Layout(("NUM_GROUPS", "NUM_PRECURSORS"), ("G_PRECURSOR_VAL",)),
    "PRODUCTION_MATRIX": _Layout(("NUM_GROUPS", "NUM_GROUPS"), ("GPRIME_G_VAL",)),
}


def _whole_number(word: str, largest: int, what: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", word) or int(word) > largest:
        raise InputError(f"expected {what} from 0 to {largest}, but got '{word:.30}'")
    return int(word)


def _number(word: str) -> float:
    if not re.fullmatch(_NUMBER, word) or not abs(float(word)) < _LARGEST_VALUE:
        raise InputError(f"expected a finite number, but got '{word:.30}'")
    return float(word)


class Blocks:
    """The blocks of one file's text, by their names without _BEGIN. Errors name their line."""

    def __init__(self, text: str) -> None:
        self._counts: dict[str, int] = {}
        self._entries: dict[str, dict[tuple[int, ...], float]] = {}
        self._open_block: str | None = None
        first_line_of_block = 0
        for line_number, line in enumerate(text.split("\n"), start=1):
            words = line.split()
            if not words or words[0].startswith("#"):
                continue
            try:
                if self._open_block is None:
                    first_line_of_block = line_number
                    self._read_keyword(words)
                else:
                    self._read_line_of_block(self._open_block, words)
            except InputError as error:
                raise InputError(f"line {line_number}: {error}") from None
        if self._open_block is not None:
            raise InputError(f"line {first_line_of_block}: the block {self._open_block} never ends")

    def __contains__(self, block: str) -> bool:
        return block in self._entries

    def array(self, block: str) -> Floats:
        """A block with an axis for each of its indices. It is all zero if the file lacks it."""
        shape = self._shape(block)
        if math.prod(shape) > MOST_ENTRIES:
            raise InputError(f"{block} would be too large")
        values = np.zeros(shape)
        for index, value in self._entries.get(block, {}).items():
            values[index] = value
        return values

    def listed(self, block: str) -> list[float]:
        """The values of a block whose lines have no indices."""
        return list(self._entries.get(block, {}).values())

    def _shape(self, block: str) -> list[int]:
        shape = []
        for count_name in _BLOCKS[block].axes:
            length = self._counts.get(count_name, 0)
            if count_name == "NUM_MOMENTS":
                length = max(length, 1)  # OpenSn always has the moment 0.
            shape.append(length)
        return shape

    def _read_keyword(self, words: list[str]) -> None:
        """A line outside any block, which gives a count or begins a block."""
        keyword = words[0]
        name = keyword.removesuffix("_BEGIN")
        begins_block = keyword.endswith("_BEGIN") and name in _BLOCKS
        if keyword in self._counts or (begins_block and name in self):
            raise InputError(f"{name} is given twice")
        if keyword in _COUNTS:
            stated = words[1] if len(words) > 1 else ""
            self._counts[keyword] = _whole_number(stated, _COUNTS[keyword], "a count")
            return
        if not begins_block:
            known = [*_COUNTS, *(f"{block}_BEGIN" for block in _BLOCKS)]
            raise InputError(f"unknown keyword '{keyword:.40}'; {suggestion(keyword[:40], known)}")
        if not self._counts.get("NUM_GROUPS"):
            raise InputError("NUM_GROUPS must come before any block, and be at least 1")
        self._open_block = name
        self._entries[name] = {}

    def _read_line_of_block(self, block: str, words: list[str]) -> None:
        """A line inside a block, which holds one entry or ends the block."""
        if words[0] == f"{block}_END":
            self._open_block = None
            return
        if words[0].endswith(("_BEGIN", "_END")):
            raise InputError(f"{block}_END is missing before {words[0]:.40}")
        layout = _BLOCKS[block]
        if layout.first_words:
            if words[0] not in layout.first_words:
                raise InputError(f"each line of {block} must start with {layout.first_words[0]}")
            words = words[1:]

        shape = self._shape(block)
        if len(words) <= len(shape):
            raise InputError(f"a line of {block} needs {len(shape) + 1} number(s)")
        entries = self._entries[block]
        index = tuple(
            _whole_number(word, length - 1, "an index")
            for word, length in zip(words, shape, strict=False)
        )
        if not shape:
            index = (len(entries),)
        if index in entries:
            raise InputError(f"this entry of {block} is given twice")
        value = _number(words[len(shape)])
        if value < 0 and not layout.is_signed:
            raise InputError(f"{block} must not be negative")
        entries[index] = value
