"""Small meshes with enough directions for the two-grid iteration."""

import rbrte_mpi as rb

from support.problems import square


def _square(*regions, cells=6, **tables):
    output = [{"name": "out", "kind": "leakage", "side": "right"}]
    return square(*regions, cells=cells, azimuthal=128, polar=16, output=output) | tables


CASES = {
    "duct": _square(
        {"scattering": 8, "absorption": 2},
        {"boxes": [0, 1, 0.5, 2 / 3]},
        {"boxes": [0, 1 / 6, 0, 0.5], "scattering": 1, "source": 1},
        boundary={"bottom": "reflecting"},
    ),
    "thick": _square({"scattering": 300, "source": 1}),
    "deep": _square(
        {"scattering": 10, "absorption": 30},
        mesh={"x": [0, 1], "nx": 60, "y": [0, 1], "ny": 1},
        boundary={"left": {"inflow": 1}},
    ),
    "beam and surfaces": _square(
        {"scattering": 6, "absorption": 0.2, "phase": {"legendre": [1, 0.6, 0.3]}},
        boundary={
            "left": {"beam": 1, "direction": [1, 0.3, 0.2], "refractive_index": 1.4},
            "top": {"diffuse": 0.7},
        },
    ),
    "groups": _square(
        {
            "total": [3, 6, 9],
            "scattering": [[2, 0.8, 0.1], [0, 4, 1.5], [0, 0.5, 8]],
            "source": [1, 0, 0],
        },
        groups=3,
    ),
}


def by_gmres(stated, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("rbrte_mpi.solvers.iterative.coarse_geometry", lambda space: None)
        return rb.solve(stated)
