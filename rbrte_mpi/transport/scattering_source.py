"""The source that scattering and fission make of a flux's angular moments."""

from collections.abc import Sequence
from enum import Enum, auto

from rbrte_mpi.arrays import Floats
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.group_pairs import GroupPairs
from rbrte_mpi.transport.medium_kernel import transferring
from rbrte_mpi.transport.transfer_matrix import DIFFUSE, MEAN, TransferMatrix

# One reaction at one parameter point: the operator σ(x) C.
Collision = tuple[CrossSection, TransferMatrix]


class Transfers(Enum):
    """Which part of the transfer matrices a `ScatteringSource` applies."""

    NET = auto()  # As they are kept, with total · ρ taken off each group's own mean.
    GAINS = auto()  # The textbook scattering and fission source, with nothing taken off.
    NET_OF_MEANS = auto()  # NET between scalar fluxes alone, for the diffusion correction.
    FISSION = auto()  # Fission alone, between scalar fluxes.


def _tables(matrix: TransferMatrix, pairs: GroupPairs, part: Transfers) -> tuple[Floats, Floats]:
    """That part of `matrix.transfer` and of `matrix.from_beams`."""
    if part is Transfers.NET:
        return matrix.transfer, matrix.from_beams
    if part is Transfers.GAINS:
        gains = matrix.transfer.copy()
        gains[pairs.own, MEAN] += matrix.total[:, DIFFUSE]
        return gains, matrix.from_beams
    no_beams = matrix.from_beams[:, :0, :1]
    if part is Transfers.NET_OF_MEANS:
        return matrix.transfer[:, :1], no_beams
    return matrix.fission[:, None], no_beams


class ScatteringSource:
    """What a range of source groups gives to a range of target groups, by all collisions.

    It holds only the pairs of groups and the cells in which each collision acts. So its cost does
    not grow with the number of regions. Get one from `Medium.scattering_source`. Not collective.
    """

    def __init__(
        self,
        collisions: Sequence[Collision],
        pairs: GroupPairs,
        targets: slice,
        sources: slice,
        part: Transfers,
        is_transposed: bool,
    ) -> None:
        """Cut each collision's tables down to the pairs from `sources` to `targets`."""
        selection = pairs.between(targets, sources, is_transposed)
        self._is_transposed = is_transposed
        self._kernel_arguments = []
        if not len(selection.pairs):
            return
        for section, matrix in collisions:
            transfer, from_beams = _tables(matrix, pairs, part)
            transfer = transfer[selection.pairs]
            from_beams = from_beams[selection.pairs]
            passes = transfer.any(axis=1) | from_beams.any(axis=(1, 2))
            if not (passes.any() and len(section.support)):
                continue
            self._kernel_arguments.append(
                (
                    section.support,
                    section.means,
                    section.block_of,
                    section.blocks,
                    selection.targets[passes],
                    selection.sources[passes],
                    transfer[passes],
                    from_beams[passes],
                )
            )

    @property
    def is_zero(self) -> bool:
        return not self._kernel_arguments

    def add(self, angular_moments: Floats, result: Floats) -> None:
        """Add the source to `result`, which must be contiguous.

        Both are (groups, cells, basis, angular moments), with the source groups and the target
        groups. For the parts that act on scalar fluxes, the last axis has one entry.
        """
        if self.is_zero:
            return
        _, _, basis_size, moment_count = angular_moments.shape
        transfer = transferring(basis_size, moment_count == 1)
        given = angular_moments.reshape(len(angular_moments), -1)
        received = result.reshape(len(result), -1)
        for arguments in self._kernel_arguments:
            transfer(*arguments, self._is_transposed, given, received)
