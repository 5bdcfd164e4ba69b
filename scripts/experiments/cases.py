"""The problems of the benchmark that are not among the examples."""

from typing import Any

import numpy as np

import rbrte_mpi as rb

from experiments.measurements import Settings

FOR_OUTPUTS = {"training": {"goal": "outputs"}}
# A detector behind two thick layers of shield.
DEEP: Settings = FOR_OUTPUTS | {
    "parameters": {"inner": [0.5, 1.4], "outer": [0.8, 1.4], "s": [0.1, 0.5]},
    "mesh": {"x": [0, 1, 11, 21, 22], "nx": [10, 150, 150, 10]},
    "angles": {"polar": 16},
    "boundary": {"left": "reflecting"},
    "region": [
        {"boxes": [0, 1], "absorption": 0.5, "scattering": 0.5, "source": 1},
        {"boxes": [1, 11], "absorption": "inner", "scattering": "s"},
        {"boxes": [11, 21], "absorption": "outer", "scattering": "s"},
        {"boxes": [21, 22], "absorption": 0.1},
    ],
    "output": [{"name": "far", "boxes": [21, 22]}],
}


def grid(dimension: int, cells: int, azimuthal: int, polar: int, length: float = 1) -> Settings:
    """The mesh and the angles of a slab, a square or a cube, with `cells` along each axis."""
    mesh: Settings = {}
    for axis in "xyz"[:dimension]:
        mesh[axis] = [0, length]
        mesh[f"n{axis}"] = cells
    angles = {"polar": polar}
    if dimension > 1:
        angles["azimuthal"] = azimuthal
    return {"mesh": mesh, "angles": angles}


def layers(count: int) -> Settings:
    """A slab of `count` equal layers, each with its own σ_s and σ_a as parameters."""
    edges = np.linspace(0, 4, count + 1).tolist()
    return grid(1, 400, 0, 16, 4) | {
        "parameters": {
            f"{kind}{n}": limits
            for n in range(count)
            for kind, limits in (("s", [1, 2]), ("a", [0.5, 1]))
        },
        "region": [
            {"boxes": edges[n : n + 2], "scattering": f"s{n}", "absorption": f"a{n}", "source": 1}
            for n in range(count)
        ],
        "training": {"max_dimension": 50, "spectral_ratio": 0},
    }


def of_degree(dimension: int, degree: int, is_graded: bool) -> Settings:
    """A square or a cube with 32 directions in each octant. If graded, no two cells are alike."""
    cells = 48 if dimension == 2 else 12
    stated = grid(dimension, cells, 32, 8)
    stated["mesh"]["degree"] = degree
    if is_graded:
        lines = (np.linspace(0, 1, cells + 1) ** 1.3).tolist()
        for axis in "xyz"[:dimension]:
            stated["mesh"] |= {axis: lines, f"n{axis}": 1}
    return stated | {"region": [{"scattering": 2, "absorption": 1, "source": 1}]}


def layered_shield(count: int) -> Settings:
    """What passes `count` layers, each with its own σ_s and σ_a as parameters."""
    stated: Settings = layers(count) | FOR_OUTPUTS | {"boundary": {"left": {"inflow": 1}}}
    for region in stated["region"]:
        del region["source"]
    return stated | {"output": [{"name": "T", "kind": "leakage", "side": "right"}]}


def thick(phase: Any) -> Settings:
    """A square that is 100 mean free paths across, and scatters with this phase function."""
    return grid(2, 50, 16, 8) | {
        "region": [{"total": 100, "scattering": 99.9, "source": 1, "phase": phase}]
    }


def banded(groups: int) -> Settings:
    """A square in which each group scatters to itself and to the next two."""
    rows = {
        g: {h: 4 / (1 + h - g) for h in range(g, min(g + 2, groups) + 1)}
        for g in range(1, groups + 1)
    }
    return grid(2, 24, 8, 2) | {
        "groups": groups,
        "parameters": {"rho": [0.8, 1.2]},
        "region": [{"density": "rho", "absorption": 0.5, "scattering": rows, "source": 1}],
        "training": {"max_dimension": 8, "spectral_ratio": 0, "certify": False},
    }


def water() -> Settings:
    """A slab of C5G7's water, 50 cm thick, with a source in the first group."""
    data = rb.load_problem("dose").to_dict()["region"][0]
    region = {"total": data["total"], "scattering": data["scattering"], "source": {1: 1}}
    return grid(1, 200, 0, 16, 50) | {"groups": 7, "region": [region]}


def cube(cells: int) -> Settings:
    """A cube that is 20 mean free paths across, with a scattering ratio of 0.99."""
    return grid(3, cells, 16, 8) | {"region": [{"total": 20, "scattering": 19.8, "source": 1}]}


# The transmission of three layers whose thicknesses are the parameters.
THICKNESSES: Settings = {
    "parameters": dict.fromkeys("abc", (0.5, 2)),
    "mesh": {"x": [0, "a", "a + b", "a + b + c"], "nx": 40},
    "angles": {"polar": 16},
    "region": [
        {"scattering": 2, "absorption": 0.1},
        {"boxes": ["a", "a + b"], "scattering": 0.5, "absorption": 1},
        {"boxes": ["a + b", "a + b + c"], "scattering": 4, "absorption": 0.3},
    ],
    "boundary": {"left": {"inflow": 1}},
    "output": [{"name": "T", "kind": "leakage", "side": "right"}],
}


def block(has_sizes: bool) -> Settings:
    """An absorbing block, with its two sizes or its two cross sections as parameters."""
    width, height, scattering, absorption = ("p", "q", 1, 1) if has_sizes else (1, 1, "p", "q")
    return {
        "parameters": dict.fromkeys("pq", (0.7, 1.3)),
        "mesh": {"x": [0, width, 2], "nx": 25, "y": [0, height, 2], "ny": 25},
        "angles": {"azimuthal": 24, "polar": 4},
        "region": [
            {"scattering": 2, "absorption": 0.2, "source": 1},
            {"boxes": [0, width, 0, height], "scattering": scattering, "absorption": absorption},
        ],
        "training": {"max_dimension": 25, "spectral_ratio": 0},
    }


# Counts for the examples that state an accuracy, so that their costs compare across releases.
SHIELDING_COUNTS = {
    "accuracy": None,
    "mesh.nx": [10, 50, 10],
    "mesh.ny": 20,
    "angles": {"azimuthal": 16, "polar": 4},
}
DOSE_COUNTS = {
    "accuracy": None,
    "mesh.nx": 60,
    "mesh.ny": 60,
    "angles": {"azimuthal": 16, "polar": 4},
}
OPTICAL_COUNTS = {
    "accuracy": None,
    "mesh.nx": 40,
    "mesh.ny": 20,
    "angles": {"azimuthal": 24, "polar": 8, "order": 3},
}
ATMOSPHERE_COUNTS = {
    "accuracy": None,
    "mesh.nx": [6, 1, 2, 4, 2, 1, 2, 2],
    "mesh.degree": 2,
    "angles": {"polar": 16, "rule": "double-gauss"},
}
WIDEST_SKY = {
    "parameters": {
        "cloud_depth": [0.5, 60],
        "aerosol_depth": [0.01, 1],
        "albedo": [0, 0.8],
        "sun_cosine": [0.15, 1],
    }
}


def duct_counts(azimuthal: int, polar: int, cells: tuple[int, ...] = (18, 30, 18)) -> Settings:
    mesh = {f"mesh.n{axis}": count for axis, count in zip("xyz", cells, strict=True)}
    return mesh | {"accuracy": None, "angles": {"azimuthal": azimuthal, "polar": polar}}


def _lit_slab(
    depth: float, region: dict[str, Any], left: dict[str, Any], right: dict[str, Any]
) -> dict[str, Any]:
    return {
        "mesh": {"x": [0, depth]},
        "region": [region],
        "boundary": {"left": left, "right": right},
        "output": [{"name": side, "kind": "escape", "side": side} for side in ("left", "right")],
    }


def _cloud(depth: float, albedo: float) -> dict[str, Any]:
    region = {"total": 1, "scattering": albedo, "phase": {"henyey_greenstein": 0.85}}
    return _lit_slab(depth, region, {"beam": 1, "cosine": 0.1}, {})


def _tissue(depth: float, absorption: float, scattering: float) -> dict[str, Any]:
    region = {
        "absorption": absorption,
        "scattering": scattering,
        "phase": {"henyey_greenstein": 0.9},
    }
    surface = {"refractive_index": 1.4}
    return _lit_slab(depth, region, surface | {"beam": 1}, surface)


HARD_SLABS = {
    "a cloud of depth 30 under a low sun": _cloud(30, 1),
    "one of depth 100": _cloud(100, 0.999),
    "tissue that transmits 2e-8": _tissue(100, 0.01, 10),
    "tissue that transmits 3e-25": _tissue(10, 1, 100),
    "an absorber that transmits 2e-19": _lit_slab(40, {"absorption": 1}, {"inflow": 4}, {}),
}
