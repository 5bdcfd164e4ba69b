"""Read OpenSn's .xs text files, each of which holds one material at one temperature.

`opensn_text` parses the blocks. Here they get their meaning, as in OpenSn's
framework/materials/multi_group_xs/opensn_import.cc. Like OpenSn, the reader takes a block of
fission data that is all zero as absent.
"""

from pathlib import Path

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.files.text import read_text
from rbrte_mpi.problem.libraries.fission import Fission, first_spectrum
from rbrte_mpi.problem.libraries.library import UNKNOWN_TEMPERATURE, CrossSections, Entry
from rbrte_mpi.problem.libraries.opensn_text import Blocks


def read_opensn(path: Path) -> dict[str, Entry]:
    """The file's one material, which takes the file's name without its suffix."""
    text = read_text(path)
    with blaming(str(path)):
        return {path.stem: parse_opensn(text)}


def parse_opensn(text: str) -> Entry:
    """The material in a file's text. Without SIGMA_T, the total is absorption and scattering."""
    blocks = Blocks(text)
    scattering = blocks.array("TRANSFER_MOMENTS")
    own_absorption = blocks.array("SIGMA_A") if "SIGMA_A" in blocks else None
    if "SIGMA_T" in blocks:
        total = blocks.array("SIGMA_T")
    elif own_absorption is not None:
        total = own_absorption + scattering[0].sum(axis=1)
    else:
        raise InputError("there is neither a block SIGMA_T nor SIGMA_A")

    with np.errstate(all="ignore"):
        fission = _fission(blocks)
    if not (np.isfinite(fission.production).all() and np.isfinite(fission.without_spectrum).all()):
        raise InputError("its fission data overflow")

    edges = blocks.listed("GROUP_STRUCTURE")
    cross_sections = CrossSections(total, scattering, fission, own_absorption)
    return Entry({UNKNOWN_TEMPERATURE: cross_sections}, edges=np.sort(edges) if edges else None)


def _fission(blocks: Blocks) -> Fission:
    """Prompt and delayed neutrons together."""
    matrix = blocks.array("PRODUCTION_MATRIX")
    if matrix.any():
        return Fission.of_matrix(matrix.T)  # Despite GPRIME_G_VAL, its first index is the target.

    nu = _neutrons_per_fission(blocks)
    yields = blocks.array("NU_SIGMA_F")
    if not yields.any():
        sigma_f = blocks.array("SIGMA_F")
        if sigma_f.any() and not nu.any() and "NU_SIGMA_F" not in blocks:
            raise InputError("SIGMA_F needs NU, or NU_PROMPT and NU_DELAYED")
        yields = nu * sigma_f

    chi = blocks.array("CHI")
    chi_prompt = blocks.array("CHI_PROMPT")
    if chi.any() or not yields.any() or not blocks.array("CHI_DELAYED").any():
        return Fission.of_spectrum(yields, first_spectrum(chi, chi_prompt))
    delayed_share = _delayed_share(blocks, nu)
    prompt = Fission.of_spectrum(yields * (1 - delayed_share), chi_prompt)
    return prompt + Fission.of_spectrum(yields * delayed_share, _delayed_spectrum(blocks))


def _neutrons_per_fission(blocks: Blocks) -> Floats:
    """ν in each group, prompt and delayed together. It is zero if the file does not say."""
    nu = blocks.array("NU")
    if nu.any():
        return nu
    delayed = blocks.array("NU_DELAYED")
    if delayed.any() or "NU_PROMPT" not in blocks:
        return blocks.array("NU_PROMPT") + delayed
    return blocks.array("NU_PROMPT") / (1 - _beta(blocks))


def _beta(blocks: Blocks) -> Floats:
    beta = blocks.array("BETA")
    if beta.max() > 1:
        raise InputError(f"BETA must be at most 1, but is {float(beta.max())}")
    return beta


def _delayed_share(blocks: Blocks, nu: Floats) -> Floats:
    """β in each group: the share of the neutrons that are delayed."""
    beta = _beta(blocks)
    if beta.any():
        return beta
    if "BETA" not in blocks and "NU_DELAYED" not in blocks:
        raise InputError("CHI_DELAYED needs BETA or NU_DELAYED, to say how many are born with it")
    return blocks.array("NU_DELAYED") / np.where(nu > 0, nu, 1)


def _delayed_spectrum(blocks: Blocks) -> Floats:
    """The precursors' spectra, each scaled to sum to 1 and weighted with its fractional yield."""
    spectra = blocks.array("CHI_DELAYED")  # (groups, precursors)
    sums = spectra.sum(axis=0)
    spectra = spectra / np.where(sums > 0, sums, 1)
    fractions = blocks.array("PRECURSOR_FRACTIONAL_YIELDS")
    if fractions.any():
        return spectra @ fractions
    if len(fractions) > 1:
        raise InputError("CHI_DELAYED needs PRECURSOR_FRACTIONAL_YIELDS, to weigh its spectra")
    return spectra[:, 0]
