"""The example `duct` at the centre of its ranges, by OpenMC's multigroup Monte Carlo on one thread.

Run it with a Python that has OpenMC. It needs nothing of rbrte_mpi. It prints one line of JSON for
each of two ways to play a collision: the exit's flux, its relative standard error, and the seconds.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import openmc

# The total cross section and the scattering ratio of each material.
_MATERIALS = {"shield": (0.1, 0.5), "duct": (0.00055, 0.5), "source": (0.1, 0.5)}
_DOMAIN = (0, 60, 0, 100, 0, 60)
_SOURCE = (0, 10, 0, 10, 0, 10)
_DUCT = (
    (0, 10, 10, 60, 0, 10),
    (10, 40, 50, 60, 0, 10),
    (30, 40, 50, 60, 10, 40),
    (30, 40, 60, 100, 30, 40),
)
_EXIT = (30, 40, 90, 100, 30, 40)
_CELL = 10  # Every box ends on multiples of it, so the geometry is a lattice of such cubes.
_BATCHES = 40
_PARTICLES = 500_000  # In each batch.


def _materials() -> dict[str, openmc.Material]:
    """Write the library of one group, and give its materials by name."""
    groups = openmc.mgxs.EnergyGroups([0, 2e7])
    library = openmc.MGXSLibrary(groups)
    materials = {}
    for name, (total, ratio) in _MATERIALS.items():
        data = openmc.XSdata(name, groups)
        data.order = 0
        data.set_total([total])
        data.set_absorption([total * (1 - ratio)])
        data.set_scatter_matrix(np.full((1, 1, 1), total * ratio))
        library.add_xsdata(data)
        materials[name] = openmc.Material(name=name)
        materials[name].set_density("macro", 1.0)
        materials[name].add_macroscopic(name)
    library.export_to_hdf5("mgxs.h5")
    return materials


def _cubes_of(box: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(low // _CELL, high // _CELL) for low, high in np.reshape(box, (3, 2)))


def _geometry(materials: dict[str, openmc.Material]) -> tuple[openmc.Geometry, openmc.Cell]:
    """The geometry, and the cell of the exit."""
    cells = {name: openmc.Cell(fill=material) for name, material in materials.items()}
    cells["exit"] = openmc.Cell(fill=materials["duct"])
    universes = {name: openmc.Universe(cells=[cell]) for name, cell in cells.items()}
    cubes = np.full(np.array(_DOMAIN[1::2]) // _CELL, universes["shield"])
    for name, boxes in (("duct", _DUCT), ("source", [_SOURCE]), ("exit", [_EXIT])):
        for box in boxes:
            cubes[_cubes_of(box)] = universes[name]

    lattice = openmc.RectLattice()
    lattice.lower_left = (0, 0, 0)
    lattice.pitch = (_CELL,) * 3
    lattice.universes = cubes.transpose(2, 1, 0)[
        :, ::-1
    ]  # It lists z, then y from the top, then x.
    outer = openmc.model.RectangularParallelepiped(*_DOMAIN, boundary_type="vacuum")
    for mirror in (outer.xmin, outer.ymin, outer.zmin):
        mirror.boundary_type = "reflective"
    return openmc.Geometry([openmc.Cell(fill=lattice, region=-outer)]), cells["exit"]


def _run(has_implicit_capture: bool) -> dict[str, float]:
    openmc.reset_auto_ids()
    materials = _materials()
    geometry, exit_cell = _geometry(materials)
    model = openmc.Model(geometry, openmc.Materials(materials.values()))
    model.materials.cross_sections = "mgxs.h5"
    settings = model.settings
    settings.energy_mode = "multi-group"
    settings.run_mode = "fixed source"
    settings.batches = _BATCHES
    settings.particles = _PARTICLES
    settings.survival_biasing = has_implicit_capture
    settings.source = openmc.IndependentSource(
        space=openmc.stats.Box(_SOURCE[::2], _SOURCE[1::2]), energy=openmc.stats.Discrete(1e6, 1)
    )
    tally = openmc.Tally()
    tally.filters = [openmc.CellFilter(exit_cell)]
    tally.scores = ["flux"]
    model.tallies = [tally]

    program = str(Path(sys.executable).with_name("openmc"))
    with openmc.StatePoint(model.run(threads=1, output=False, openmc_exec=program)) as result:
        scored = result.tallies[tally.id]
        # The source and the exit have the same volume, so the track length of one particle is
        # the mean flux for a source of 1 in each unit of volume.
        return {
            "exit": scored.mean.item(),
            "relative_error": scored.std_dev.item() / scored.mean.item(),
            "seconds": float(result.runtime["transport"]),
        }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for has_implicit_capture in (False, True):
            print(json.dumps(_run(has_implicit_capture)), flush=True)
