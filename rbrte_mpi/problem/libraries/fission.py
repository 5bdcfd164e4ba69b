"""The neutrons that fission yields, as a matrix from the group of a fission to that of a birth.

In a steady state delayed neutrons count like prompt ones, but each kind has its own spectrum χ. So
the matrix is the sum of ν σ_f[from] χ[to] over the kinds.
"""

from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats


@dataclass(frozen=True, eq=False)
class Fission:
    """The births of one or more kinds of neutron, for a unit of flux.

    A Monte Carlo run that scores a little ν σ_f but samples no fission writes a χ of zeros. That
    yield has no place in the matrix, so it is kept apart for the region to decide on.
    """

    production: Floats  # (from, to)
    without_spectrum: Floats  # (from,)

    @classmethod
    def none(cls, groups: int) -> "Fission":
        return cls.of_matrix(np.zeros((groups, groups)))

    @classmethod
    def of_matrix(cls, production: Floats) -> "Fission":
        return cls(production, np.zeros(len(production)))

    @classmethod
    def of_spectrum(cls, nu_fission: Floats, chi: Floats) -> "Fission":
        """χ is scaled to sum to 1, as OpenMC and OpenSn both do."""
        groups = len(nu_fission)
        if not chi.any():
            return cls(np.zeros((groups, groups)), nu_fission)
        return cls.of_matrix(np.outer(nu_fission, chi / chi.sum()))

    def __add__(self, other: "Fission") -> "Fission":
        return Fission(
            self.production + other.production, self.without_spectrum + other.without_spectrum
        )


def first_spectrum(*candidates: Floats) -> Floats:
    """The first of these spectra that is not all zero, or else zeros."""
    for spectrum in candidates:
        if spectrum.any():
            return spectrum
    return candidates[0]
