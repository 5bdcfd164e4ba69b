"""OpenSn's .xs text files, of one material each."""

import math
import re
from pathlib import Path

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming, suggestion
from rbrte_mpi.files.text import read_text
from rbrte_mpi.problem.libraries.library import MOST_ENTRIES, CrossSections, Entry, fission_matrix
from rbrte_mpi.problem.schema import MOST_GROUPS

_HEADERS = {"NUM_GROUPS": MOST_GROUPS, "NUM_MOMENTS": 1000, "NUM_PRECURSORS": 1000}
_BY_GROUP = (
    "SIGMA_T SIGMA_A SIGMA_F NU_SIGMA_F NU NU_PROMPT NU_DELAYED BETA CHI CHI_PROMPT VELOCITY "
    "INV_VELOCITY"
)
# Each block's word at the start of a line, and the headers that limit its indices.
_BLOCKS: dict[str, tuple[str, tuple[str, ...]]] = {
    **dict.fromkeys(_BY_GROUP.split(), ("", ("NUM_GROUPS",))),
    "PRECURSOR_DECAY_CONSTANTS": ("", ("NUM_PRECURSORS",)),
    "PRECURSOR_FRACTIONAL_YIELDS": ("", ("NUM_PRECURSORS",)),
    "GROUP_STRUCTURE": ("", ()),
    "TRANSFER_MOMENTS": ("M_GFROM_GTO_VAL", ("NUM_MOMENTS", "NUM_GROUPS", "NUM_GROUPS")),
    "CHI_DELAYED": ("G_PRECURSOR_VAL", ("NUM_GROUPS", "NUM_PRECURSORS")),
    "PRODUCTION_MATRIX": ("GPRIME_G_VAL", ("NUM_GROUPS", "NUM_GROUPS")),
}


def _whole(word: str, limit: int, what: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", word) or int(word) > limit:
        raise InputError(f"expected {what} from 0 to {limit}, but got '{word:.30}'")
    return int(word)


def _number(word: str) -> float:
    is_number = re.fullmatch(r"[-+]?([0-9]++\.?[0-9]*+|\.[0-9]+)([eE][-+]?[0-9]+)?", word)
    if not is_number or not abs(float(word)) < 1e150:
        raise InputError(f"expected a finite number, but got '{word:.30}'")
    return float(word)


class _Reader:
    """Give it each line's words in turn."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}
        self.blocks: dict[str, dict[tuple[int, ...], float]] = {}
        self.open_block = ""

    def _shape(self, block: str) -> list[int]:
        return [
            max(self.counts.get(name, 0), int(name == "NUM_MOMENTS")) for name in _BLOCKS[block][1]
        ]

    def take(self, words: list[str]) -> None:
        word, name = words[0], words[0].removesuffix("_BEGIN")
        if self.open_block and word == f"{self.open_block}_END":
            self.open_block = ""
        elif self.open_block:
            self._entry(words)
        elif word in self.counts or (name != word and name in self.blocks):
            raise InputError(f"{name} is given twice")
        elif word in _HEADERS:
            self.counts[word] = _whole([*words, ""][1], _HEADERS[word], "a count")
        elif name == word or name not in _BLOCKS:
            known = [*_HEADERS, *(f"{block}_BEGIN" for block in _BLOCKS)]
            raise InputError(f"unknown keyword '{word:.40}'; {suggestion(word[:40], known)}")
        elif not self.counts.get("NUM_GROUPS"):
            raise InputError("NUM_GROUPS must come before any block, and be at least 1")
        else:
            self.open_block, self.blocks[name] = name, {}

    def _entry(self, words: list[str]) -> None:
        block = self.open_block
        lead, shape, entries = _BLOCKS[block][0], self._shape(block), self.blocks[block]
        if words[0].endswith(("_BEGIN", "_END")):
            raise InputError(f"{block}_END is missing before {words[0]:.40}")
        if lead and words.pop(0) != lead:
            raise InputError(f"each line of {block} must start with {lead}")
        if len(words) <= len(shape):
            raise InputError(f"a line of {block} needs {len(shape) + 1} number(s)")
        index = tuple(_whole(x, n - 1, "an index") for x, n in zip(words, shape, strict=False))
        if index in entries:
            raise InputError(f"this entry of {block} is given twice")
        entries[index or (len(entries),)] = value = _number(words[len(shape)])
        if value < 0 and block not in ("TRANSFER_MOMENTS", "SIGMA_A"):
            raise InputError(f"{block} must not be negative")

    def array(self, block: str) -> Floats:
        """Entries that are left out are zero."""
        if math.prod(self._shape(block)) > MOST_ENTRIES:
            raise InputError(f"{block} would be too large")
        values = np.zeros(self._shape(block))
        for index, value in self.blocks.get(block, {}).items():
            values[index] = value
        return values

    def production(self) -> Floats:
        has, array = self.blocks.__contains__, self.array
        if has("PRODUCTION_MATRIX"):
            return array("PRODUCTION_MATRIX").T  # Its first index is the target.
        prompt, delayed = array("NU_PROMPT"), array("NU_DELAYED")
        nu = array("NU") if has("NU") else prompt + delayed
        if array("SIGMA_F").any() and not (nu.any() or has("NU_SIGMA_F")):
            raise InputError("SIGMA_F needs NU, or NU_PROMPT and NU_DELAYED")
        yields = array("NU_SIGMA_F") if has("NU_SIGMA_F") else nu * array("SIGMA_F")
        if has("CHI") or not has("CHI_DELAYED"):
            return fission_matrix(yields, array("CHI" if has("CHI") else "CHI_PROMPT"))
        share = array("BETA") if has("BETA") else delayed / np.where(nu > 0, nu, 1)
        spectra = array("CHI_DELAYED") / np.maximum(array("CHI_DELAYED").sum(axis=0), 1e-150)
        late = fission_matrix(yields * share, spectra @ array("PRECURSOR_FRACTIONAL_YIELDS"))
        return fission_matrix(yields * (1 - share), array("CHI_PROMPT")) + late


def parse_opensn(text: str) -> Entry:
    reader, began = _Reader(), 0
    for number, words in enumerate(map(str.split, text.split("\n")), start=1):
        if words and not words[0].startswith("#"):
            began = began if reader.open_block else number
            try:
                reader.take(words)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
    if reader.open_block:
        raise InputError(f"line {began}: the block {reader.open_block} never ends")
    scattering = reader.array("TRANSFER_MOMENTS")
    if "SIGMA_T" in reader.blocks:
        total = reader.array("SIGMA_T")
    elif "SIGMA_A" in reader.blocks:
        total = reader.array("SIGMA_A") + scattering[0].sum(axis=1)
    else:
        raise InputError("there is neither a block SIGMA_T nor SIGMA_A")
    with np.errstate(all="ignore"):
        if not np.isfinite(production := reader.production()).all():
            raise InputError("its fission data overflow")
    edges = np.sort(list(reader.blocks.get("GROUP_STRUCTURE", {}).values()))
    return Entry(
        {0.0: CrossSections(total, scattering, production)}, edges=edges if len(edges) else None
    )


def read_opensn(path: Path) -> dict[str, Entry]:
    text = read_text(path)
    with blaming(str(path)):
        return {path.stem: parse_opensn(text)}
