"""Cell values on the mesh as a VTK rectilinear grid: legacy `.vtk` or XML `.vtr`."""

import base64
from collections.abc import Iterable, Iterator

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath, replacing, suffix

Arrays = Iterable[tuple[str, Floats]]


def _legacy(axes: list[Floats], cells: int, arrays: Arrays, count: int) -> Iterator[bytes]:
    def block(header: str, values: Floats) -> bytes:
        return f"{header} double\n".encode() + values.astype(">f8").tobytes() + b"\n"

    yield b"# vtk DataFile Version 3.0\nrbrte-mpi\nBINARY\nDATASET RECTILINEAR_GRID\n"
    yield f"DIMENSIONS {' '.join(str(len(axis)) for axis in axes)}\n".encode()
    for name, axis in zip("XYZ", axes, strict=True):
        yield block(f"{name}_COORDINATES {len(axis)}", axis)
    # Readers load every array of a FIELD, but by default only the first SCALARS.
    yield f"CELL_DATA {cells}\nFIELD FieldData {count}\n".encode()
    for name, values in arrays:
        yield block(f"{name} {values.shape[1]} {cells}", values)


def _xml(axes: list[Floats], arrays: Arrays) -> Iterator[bytes]:
    def block(name: str, values: Floats) -> bytes:
        data = values.astype("<f8").tobytes()
        tag = f'<DataArray type="Float64" Name="{name}" NumberOfComponents="{values.shape[1]}"'
        encoded = base64.b64encode(len(data).to_bytes(8, "little") + data)
        return f'{tag} format="binary">'.encode() + encoded + b"</DataArray>\n"

    extent = " ".join(f"0 {len(axis) - 1}" for axis in axes)
    yield (
        '<?xml version="1.0"?>\n<VTKFile type="RectilinearGrid" version="1.0" '
        'byte_order="LittleEndian" header_type="UInt64">\n'
        f'<RectilinearGrid WholeExtent="{extent}">\n<Piece Extent="{extent}">\n<CellData>\n'
    ).encode()
    yield from (block(name, values) for name, values in arrays)
    yield b"</CellData>\n<Coordinates>\n"
    yield from (block(name, axis[:, None]) for name, axis in zip("xyz", axes, strict=True))
    yield b"</Coordinates>\n</Piece>\n</RectilinearGrid>\n</VTKFile>\n"


def write_vtk(path: FilePath, mesh: Mesh, arrays: Arrays, count: int) -> None:
    """`arrays` yields `count` names with (cells,) or (cells, 3) values."""
    axes = [*mesh.lines, np.zeros(1), np.zeros(1)][:3]
    x_fastest = (
        (name, values.reshape(*mesh.shape, -1).T.reshape(-1, mesh.cell_count).T)
        for name, values in arrays
    )
    is_legacy = suffix(path) == ".vtk"
    with replacing(path) as partial, open(partial, "wb") as stream:
        stream.writelines(
            _legacy(axes, mesh.cell_count, x_fastest, count) if is_legacy else _xml(axes, x_fastest)
        )
