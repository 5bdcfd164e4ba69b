"""The fission data of one temperature in OpenMC's mgxs.h5, in each form that OpenMC writes.

With G groups and D families of delayed neutrons, these datasets may be present:

    nu-fission, prompt-nu-fission    (G,) or (from, to)
    delayed-nu-fission               (D, G) or (D, from, to)
    beta                             (D,) or (D, G): each family's share of nu-fission
    chi, chi-prompt                  (G,)
    chi-delayed                      (D, G), or (G,) for all families

A matrix holds its own spectrum. Where the data say the same thing twice, the choice is that of
`XsData::fission_from_hdf5` in OpenMC's src/xsdata.cpp: `beta` with `nu-fission` and `chi` comes
first, then the prompt and delayed parts, and then `nu-fission` alone. OpenMC's writer allows more
combinations than that reader takes, and those are read by what their names mean.
"""

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.libraries.datasets import leading_length, read_array
from rbrte_mpi.problem.libraries.fission import Fission, first_spectrum


def read_fission(data: h5py.Group, groups: int) -> Fission:
    """Prompt and delayed neutrons together, from a group such as /fuel/294K."""
    return _FissionData(data, groups).births()


def _births(yields: Floats, spectrum: Floats) -> Fission:
    """Of yields that are a (from, to) matrix, or else a vector with this spectrum."""
    if yields.ndim == 2:
        return Fission.of_matrix(yields)
    return Fission.of_spectrum(yields, spectrum)


class _FissionData:
    """Reads each dataset only if it is needed, so that a fault in another does no harm."""

    def __init__(self, data: h5py.Group, groups: int) -> None:
        self._data = data
        self._groups = groups

    def births(self) -> Fission:
        has_parts = "prompt-nu-fission" in self._data and "delayed-nu-fission" in self._data
        if "nu-fission" not in self._data:
            return self._births_from_parts_alone()
        if has_parts and "beta" not in self._data and self._parts_have_spectra():
            return self._births_from_parts_alone()

        yields = self._yields("nu-fission")
        if yields.ndim == 2:
            return Fission.of_matrix(yields)
        chi = self._spectrum("chi")
        if chi.any():
            return Fission.of_spectrum(yields, chi)
        if not self._has_delayed_spectrum():
            return Fission.of_spectrum(yields, self._prompt_spectrum())
        if has_parts:
            return self._births_from_parts_alone()

        delayed = self._delayed_part_of(yields)
        all_delayed = delayed.sum(axis=0) if delayed.ndim == 2 else delayed.sum(axis=(0, 2))
        prompt = np.maximum(yields - all_delayed, 0)
        return _births(prompt, self._prompt_spectrum()) + self._delayed_births(delayed)

    def _births_from_parts_alone(self) -> Fission:
        has_delayed = "delayed-nu-fission" in self._data
        if "prompt-nu-fission" not in self._data or ("beta" in self._data and not has_delayed):
            raise InputError(f"the dataset {self._data.name}/nu-fission: is missing")
        prompt = _births(self._yields("prompt-nu-fission"), self._prompt_spectrum())
        if not has_delayed:
            return prompt
        return prompt + self._delayed_births(self._delayed_yields())

    def _yields(self, name: str) -> Floats:
        return read_array(self._data, name, (self._groups,), (self._groups, self._groups))

    def _delayed_yields(self) -> Floats:
        vectors = (leading_length(self._data, "delayed-nu-fission"), self._groups)
        return read_array(self._data, "delayed-nu-fission", vectors, (*vectors, self._groups))

    def _spectrum(self, name: str) -> Floats:
        """(groups,), and all zero if the dataset is absent."""
        if name not in self._data:
            return np.zeros(self._groups)
        return read_array(self._data, name, (self._groups,))

    def _prompt_spectrum(self) -> Floats:
        return first_spectrum(self._spectrum("chi-prompt"), self._spectrum("chi"))

    def _has_delayed_spectrum(self) -> bool:
        if "chi-delayed" in self._data:
            return True
        return "delayed-nu-fission" in self._data and self._delayed_yields().ndim == 3

    def _parts_have_spectra(self) -> bool:
        is_matrix = self._yields("prompt-nu-fission").ndim == 2
        has_prompt_spectrum = is_matrix or self._spectrum("chi-prompt").any()
        return bool(has_prompt_spectrum) and self._has_delayed_spectrum()

    def _delayed_part_of(self, yields: Floats) -> Floats:
        """What each family yields, given the (groups,) yields of all neutrons."""
        if "delayed-nu-fission" in self._data:
            return self._delayed_yields()
        if "beta" in self._data:
            families = leading_length(self._data, "beta")
            beta = read_array(self._data, "beta", (families,), (families, self._groups))
            largest_share = beta.sum(axis=0).max()
            if largest_share > 1:
                raise InputError(
                    f"the dataset {self._data.name}/beta: its shares add up to "
                    f"{float(largest_share)}, which is above 1"
                )
            return beta.reshape(families, -1) * yields
        # The difference is the yield of all families together, which suits one spectrum only.
        one_spectrum = [(self._groups,), (1, self._groups)]
        has_one_spectrum = getattr(self._data["chi-delayed"], "shape", None) in one_spectrum
        if "prompt-nu-fission" in self._data and has_one_spectrum:
            prompt = read_array(self._data, "prompt-nu-fission", (self._groups,))
            return np.maximum(yields - prompt, 0)[None]
        raise InputError(
            f"{self._data.name} has chi-delayed, but neither beta nor delayed-nu-fission to say "
            "how many neutrons are born with it"
        )

    def _delayed_births(self, delayed: Floats) -> Fission:
        """Of (families, groups) or (families, from, to) yields.

        A Monte Carlo run may never sample a rare family, whose spectrum is then all zero. It takes
        the spectrum of all neutrons, or else that of the prompt ones.
        """
        if delayed.ndim == 3:
            return Fission.of_matrix(delayed.sum(axis=0))
        spectra = np.zeros(delayed.shape)
        if "chi-delayed" in self._data:
            spectra[:] = read_array(self._data, "chi-delayed", delayed.shape, (self._groups,))
        substitutes = self._spectrum("chi"), self._spectrum("chi-prompt")
        births = Fission.none(self._groups)
        for yields, spectrum in zip(delayed, spectra, strict=True):
            births += Fission.of_spectrum(yields, first_spectrum(spectrum, *substitutes))
        return births
