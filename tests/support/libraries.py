"""Small libraries in the formats of OpenMC and OpenSn."""

from pathlib import Path

import h5py
import numpy as np

# Group 1 yields more than it loses, group 2 is empty, and group 4 scatters up.
TOTAL = np.array([0.5, 0, 1.0, 2.0])
SCATTERING = np.zeros((2, 4, 4))
SCATTERING[0] = [[0.2, 0, 0.31, 0], [0, 0, 0, 0], [0, 0, 0.5, 0.3], [0, 0, 0.1, 1.4]]
SCATTERING[1] = SCATTERING[0] * [[0.6], [0], [0.3], [-0.1]]
NU_FISSION, CHI = np.array([0.01, 0, 0.02, 0.1]), np.array([0.9, 0, 0.1, 0])


def write_openmc(path, materials, **attributes):
    """`materials` maps each name to its temperatures, and those to a factor on the data."""
    with h5py.File(path, "w") as file:
        file.attrs.update(
            {
                "filetype": np.bytes_("mgxs"),
                "energy_groups": 4,
                "group structure": [0, 1, 10, 1e3, 1e7],
            }
        )
        for name, temperatures in materials.items():
            material = file.create_group(name)
            material.attrs.update(
                {"fissionable": True, "order": 1, "scatter_shape": np.bytes_("[G][G'][Order]")}
                | attributes
            )
            for kelvin, factor in temperatures.items():
                material[f"kTs/{kelvin}K"], data = (
                    8.6e-5 * kelvin,
                    material.create_group(f"{kelvin}K"),
                )
                data.update(
                    {
                        "total": factor * TOTAL,
                        "absorption": 0 * TOTAL,
                        "nu-fission": factor * NU_FISSION,
                        "chi": CHI,
                    }
                )
                first, last = np.array([1, 1, 3, 3]), np.array([3, 1, 4, 4])
                packed = np.concatenate(
                    [SCATTERING[:, g, first[g] - 1 : last[g]].T.ravel() for g in range(4)]
                )
                data.create_group("scatter_data").update(
                    {
                        "g_min": first,
                        "g_max": last,
                        "scatter_matrix": factor * packed,
                        "multiplicity_matrix": np.full(8, 2.0),
                    }
                )


def opensn_text():
    def block(name, lines):
        return f"{name}_BEGIN\n" + "".join(f"{line}\n" for line in lines) + f"{name}_END\n\n"

    def vector(values):
        return [f"{g}\t{x} ignored" for g, x in reversed(list(enumerate(values))) if x]

    transfers = [
        f"M_GFROM_GTO_VAL {n} {a} {b} {x}" for (n, a, b), x in np.ndenumerate(SCATTERING) if x
    ]
    return "# A comment\nNUM_GROUPS 4\nNUM_MOMENTS\t2\n" + "".join(
        [
            block("SIGMA_T", vector(TOTAL)),
            block("SIGMA_F", vector(NU_FISSION / 2)),
            block("NU", vector([2] * 4)),
            block("CHI", ["### scaled to 1 when read", *vector(3 * CHI)]),
            block("TRANSFER_MOMENTS", transfers),
        ]
    )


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
