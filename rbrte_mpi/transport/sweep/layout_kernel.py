"""The arguments of the sweep's kernel, and the layout of their arrays.

**Axes.** The kernel always has three axes: outer, middle and inner. Cells and DG coefficients are
both numbered with the inner axis running fastest. A 2D mesh uses the last two, and a slab the last
one. An axis that the mesh lacks has one cell of width 1.

**Lanes.** The kernel computes `WIDTH` directions at once, one in each *lane* of a vector. The
directions of a bundle are padded to whole vectors, and `lanes` in a shape is that padded count.

**Lines.** A cell has `size` DG coefficients, for products of `per_axis` polynomials along each of
the mesh's axes. Those that differ only in the polynomial along one axis form a *line*, in which
they are `stride` apart. An operator along that axis is the same small matrix on each line, and
the trace on a face across that axis has one DG coefficient for each line.

Compiled code depends on the order of the fields. So this file is named as a kernel, which makes
its text part of the key of the kernel cache.
"""

from typing import NamedTuple

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import inlined

OUTER = 0
MIDDLE = 1
INNER = 2
KERNEL_AXES = 3

# For degree 3, the highest that a problem may have. The kernels' tables of the 1D basis are made
# for this many polynomials, and a lower degree uses their leading entries.
MOST_PER_AXIS = 4


class Directions(NamedTuple):
    """The directions of a bundle, which all lie in one octant."""

    steps: Integers  # (3,): 1 if they run up an axis, and -1 if they run down it.
    signs: Floats  # (basis,): the sign that each DG coefficient takes in the mirrored cell.
    speeds: Floats  # (3, lanes): |v| along each axis.
    weights: Floats  # (lanes,): the quadrature weights ω, and 0 in the padding.
    root_weights: Floats  # (lanes,): √ω.
    moments_to_discrete: Floats  # (harmonics, lanes): the harmonics Y.
    discrete_to_moments: Floats  # (lanes, harmonics padded to whole vectors): ω Y.
    direction_count: int  # Without the padding.


class Cells(NamedTuple):
    """The cells' widths, and their total cross section as `CrossSection` holds it."""

    inverse_widths: tuple[Floats, Floats, Floats]  # Along each axis.
    means: Floats  # (cells,)
    block_of: Integers  # (cells,): the cell's entry in `blocks`, or -1 if σ_t is constant in it.
    blocks: Floats  # (count, basis, basis)


class Fields(NamedTuple):
    """The functions of position that a sweep reads and writes. All are flat."""

    rho: Floats  # (cells, basis): the scalar flux that is taken off the angular one.
    source: Floats  # (cells, basis, angular moments): the source, less σ_t ρ.
    # Shaped like `source`. The kernel adds Σ ω Y g to it. Harmonics are added in whole vectors,
    # padded with zeros, so it needs WIDTH spare entries at its end.
    moments: Floats


class AngularField(NamedTuple):
    """Where a bundle's part of an angular flux or source lies. It is scaled by √(ω · volume)."""

    values: Floats  # (directions, sites, basis). It is empty if there is no such field.
    rows: Integers  # For each of the bundle's directions, its row in `values`.
    first_site: int  # The site of cell 0.


class Workspace(NamedTuple):
    """The arrays that the kernel overwrites, as it cannot make any.

    The traces are the sweep's front: for each axis, what leaves the last cell that was solved in
    each row of cells along that axis. They are in the mirrored frame, and those of g are in the
    basis of `schur_basis_kernel`.
    """

    # (faces, vectors, lines, WIDTH). The inflow f on entry, and the outflow of g = f - ρ on exit.
    traces: tuple[Floats, Floats, Floats]
    # (faces, lines), flat. Zeros on entry, and the traces of ρ at the far side on exit.
    rho_traces: tuple[Floats, Floats, Floats]
    rates: Floats  # (3, lanes): |v| / width along each axis, in the current cell.
    factors: Floats  # The current cell's factorised matrices. Their layout is `cell_kernel`'s.
    staged: Floats  # (basis, lanes): the current cell's angular source, and then its g.


@inlined
def line_start(line: int, per_axis: int, stride: int) -> int:
    """The first DG coefficient of a line along the axis whose coefficients are `stride` apart."""
    return (line // stride) * stride * per_axis + line % stride
