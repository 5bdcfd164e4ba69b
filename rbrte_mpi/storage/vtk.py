"""Write cell values on the mesh as a VTK rectilinear grid: legacy `.vtk` or XML `.vtr`.

Both are simple enough to write without the VTK library. A file is made as a stream of pieces, so
only one array is in memory at a time.
"""

import base64
from collections.abc import Iterable, Iterator

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath, replacing, suffix

NamedArrays = Iterable[tuple[str, Floats]]


def write_vtk(path: FilePath, mesh: Mesh, arrays: NamedArrays, count: int) -> None:
    """`arrays` yields `count` names, each with (cells,) or (cells, 3) values. Not collective."""
    # A grid always has three axes. One that the mesh lacks has a single line.
    lines = list(mesh.lines)
    while len(lines) < 3:
        lines.append(np.zeros(1))
    reordered = ((name, _with_x_fastest(mesh, values)) for name, values in arrays)
    if suffix(path) == ".vtk":
        pieces = _legacy_pieces(lines, mesh.cell_count, reordered, count)
    else:
        pieces = _xml_pieces(lines, reordered)
    with replacing(path) as partial, open(partial, "wb") as stream:
        stream.writelines(pieces)


def _with_x_fastest(mesh: Mesh, values: Floats) -> Floats:
    """As (cells, components) in VTK's order of the cells. Ours has the last axis fastest."""
    on_grid = values.reshape(*mesh.shape, -1)  # (x, y, z, components)
    by_component = on_grid.T.reshape(-1, mesh.cell_count)  # From (components, z, y, x).
    return by_component.T


def _legacy_block(header: str, values: Floats) -> bytes:
    """The legacy format's binary numbers are big-endian."""
    return f"{header} double\n".encode() + values.astype(">f8").tobytes() + b"\n"


def _legacy_pieces(
    lines: list[Floats], cells: int, arrays: NamedArrays, count: int
) -> Iterator[bytes]:
    yield b"# vtk DataFile Version 3.0\nrbrte-mpi\nBINARY\nDATASET RECTILINEAR_GRID\n"
    line_counts = " ".join(str(len(positions)) for positions in lines)
    yield f"DIMENSIONS {line_counts}\n".encode()
    for axis, positions in zip("XYZ", lines, strict=True):
        yield _legacy_block(f"{axis}_COORDINATES {len(positions)}", positions)
    # Readers load every array of a FIELD, but by default only the first SCALARS.
    yield f"CELL_DATA {cells}\nFIELD FieldData {count}\n".encode()
    for name, values in arrays:
        components = values.shape[1]
        yield _legacy_block(f"{name} {components} {cells}", values)


def _xml_array(name: str, values: Floats) -> bytes:
    """(rows, components) in Base64, after their length in bytes as a 64-bit number."""
    data = values.astype("<f8").tobytes()
    encoded = base64.b64encode(len(data).to_bytes(8, "little") + data)
    opening_tag = (
        f'<DataArray type="Float64" Name="{name}" NumberOfComponents="{values.shape[1]}" '
        'format="binary">'
    )
    return opening_tag.encode() + encoded + b"</DataArray>\n"


def _xml_pieces(lines: list[Floats], arrays: NamedArrays) -> Iterator[bytes]:
    extent = " ".join(f"0 {len(positions) - 1}" for positions in lines)
    yield (
        b'<?xml version="1.0"?>\n'
        b'<VTKFile type="RectilinearGrid" version="1.0" byte_order="LittleEndian" '
        b'header_type="UInt64">\n'
    )
    yield f'<RectilinearGrid WholeExtent="{extent}">\n<Piece Extent="{extent}">\n'.encode()
    yield b"<CellData>\n"
    for name, values in arrays:
        yield _xml_array(name, values)
    yield b"</CellData>\n<Coordinates>\n"
    for axis, positions in zip("xyz", lines, strict=True):
        yield _xml_array(axis, positions[:, None])
    yield b"</Coordinates>\n</Piece>\n</RectilinearGrid>\n</VTKFile>\n"
