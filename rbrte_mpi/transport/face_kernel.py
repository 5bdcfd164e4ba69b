"""Take an angular flux's traces on the faces of a layer of cells, and add their transpose.

Each DG coefficient k of a cell enters just one coefficient of a trace: number `places[k]`, times
`values[k]`. Fluxes are (directions, groups, cells, basis), and traces (directions, groups, faces,
face basis). A trace is scaled by a factor for its direction and one for its face.
"""

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import kernel


@kernel
def add_traces(
    flux: Floats,
    cells: Integers,
    places: Integers,
    values: Floats,
    by_direction: Floats,
    by_face: Floats,
    traces: Floats,
) -> None:
    """traces += the scaled traces of the flux."""
    for direction in range(len(flux)):
        for group in range(flux.shape[1]):
            for face in range(len(cells)):
                cell = np.uint64(cells[face])  # Unsigned, to skip the test for negatives.
                scale = by_direction[direction] * by_face[face]
                for k in range(len(places)):
                    part = scale * values[k] * flux[direction, group, cell, k]
                    traces[direction, group, face, np.uint64(places[k])] += part


@kernel
def add_from_traces(
    traces: Floats,
    cells: Integers,
    places: Integers,
    values: Floats,
    by_direction: Floats,
    by_face: Floats,
    flux: Floats,
) -> None:
    """The transpose of `add_traces`."""
    for direction in range(len(flux)):
        if by_direction[direction] == 0:
            continue
        for group in range(flux.shape[1]):
            for face in range(len(cells)):
                cell = np.uint64(cells[face])
                scale = by_direction[direction] * by_face[face]
                for k in range(len(places)):
                    part = scale * values[k] * traces[direction, group, face, np.uint64(places[k])]
                    flux[direction, group, cell, k] += part
