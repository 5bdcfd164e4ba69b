"""Small libraries in the formats of OpenMC and OpenSn."""

from pathlib import Path

import h5py
import numpy as np

# One material of four groups, which both formats hold. Group 1 yields more than it loses, group 2
# is empty, and group 4 scatters up.
TOTAL = np.array([0.5, 0, 1.0, 2.0])
_TRANSFERS = np.array([[0.2, 0, 0.31, 0], [0, 0, 0, 0], [0, 0, 0.5, 0.3], [0, 0, 0.1, 1.4]])
_MEAN_COSINES = np.array([0.6, 0, 0.3, -0.1])
SCATTERING = np.array([_TRANSFERS, _TRANSFERS * _MEAN_COSINES[:, None]])  # (moments, from, to)
NU_FISSION = np.array([0.01, 0, 0.02, 0.1])
CHI = np.array([0.9, 0, 0.1, 0])

# The first and the last group that each group scatters into, counted from 1.
_G_MIN = np.array([1, 1, 3, 3])
_G_MAX = np.array([3, 1, 4, 4])
_BOLTZMANN = 8.6e-5  # In eV/K.


def write_openmc(path, materials, **attributes):
    """`materials` maps each name to its temperatures, and those to a factor on the data."""
    with h5py.File(path, "w") as file:
        file.attrs["filetype"] = np.bytes_("mgxs")
        file.attrs["energy_groups"] = 4
        file.attrs["group structure"] = [0, 1, 10, 1e3, 1e7]
        for name, factors in materials.items():
            material = file.create_group(name)
            material.attrs["fissionable"] = True
            material.attrs["order"] = 1
            material.attrs["scatter_shape"] = np.bytes_("[G][G'][Order]")
            material.attrs.update(attributes)
            for kelvin, factor in factors.items():
                material[f"kTs/{kelvin}K"] = _BOLTZMANN * kelvin
                _write_temperature(material.create_group(f"{kelvin}K"), factor)


def _write_temperature(data, factor):
    data["total"] = factor * TOTAL
    data["absorption"] = factor * np.array([0.01, 0, 0.2, 0.5])
    data["nu-fission"] = factor * NU_FISSION
    data["chi"] = CHI
    rows = []
    for source, (first, last) in enumerate(zip(_G_MIN, _G_MAX, strict=True)):
        rows.append(SCATTERING[:, source, first - 1 : last].T.ravel())  # The moment runs fastest.
    packed = data.create_group("scatter_data")
    packed["g_min"] = _G_MIN
    packed["g_max"] = _G_MAX
    packed["scatter_matrix"] = factor * np.concatenate(rows)
    packed["multiplicity_matrix"] = np.full(8, 2.0)  # A reader that applied it would show.


def _block(name, lines):
    return f"{name}_BEGIN\n" + "".join(f"{line}\n" for line in lines) + f"{name}_END\n\n"


def _vector_lines(values):
    """With what the format allows: any order, tabs, no zeros, and words after the value."""
    lines = [f"{group}\t{value} ignored" for group, value in enumerate(values) if value]
    return lines[::-1]


def opensn_text():
    """The same material as an .xs file. Tests of errors name its lines by their numbers."""
    transfers = [
        f"M_GFROM_GTO_VAL {moment} {source} {target} {value}"
        for (moment, source, target), value in np.ndenumerate(SCATTERING)
        if value
    ]
    blocks = [
        _block("SIGMA_T", _vector_lines(TOTAL)),
        _block("SIGMA_F", _vector_lines(NU_FISSION / 2)),
        _block("NU", _vector_lines([2] * 4)),
        _block("CHI", ["### scaled to 1 when read", *_vector_lines(3 * CHI)]),
        _block("TRANSFER_MOMENTS", transfers),
    ]
    return "# A comment\nNUM_GROUPS 4\nNUM_MOMENTS\t2\n" + "".join(blocks)


def write_opensn(path):
    Path(path).write_text(opensn_text())


def write_material(path, total, scattering, datasets=None, edges=None, **attributes):
    """An OpenMC library with the one material "m", at 294 K.

    `scattering` is [from][to], or [from][to][number] for more than one number per transfer.
    `datasets` has the others by their names, such as "absorption" and "nu-fission".
    """
    datasets = datasets or {}
    groups = len(total)
    scattering = np.reshape(scattering, (groups, groups, -1))
    is_legendre = attributes.get("scatter_format", "legendre") == "legendre"
    numbers = scattering.shape[2]
    with h5py.File(path, "w") as file:
        file.attrs.update({"filetype": np.bytes_("mgxs"), "energy_groups": groups})
        if edges is not None:
            file.attrs["group structure"] = edges
        material = file.create_group("m")
        material.attrs["fissionable"] = any("nu-fission" in name for name in datasets)
        material.attrs["order"] = numbers - 1 if is_legendre else numbers
        material.attrs.update(attributes)
        data = material.create_group("294K")
        data.update({"total": total} | datasets)
        packed = data.create_group("scatter_data")
        packed["g_min"] = np.full(groups, 1)
        packed["g_max"] = np.full(groups, groups)
        packed["scatter_matrix"] = scattering.ravel()
