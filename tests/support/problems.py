"""Small problems."""

import numpy as np

import rbrte_mpi as rb

METHODS = ["g-l1", "g-res", "pg-l1", "pg-res"]
COARSE = {"lattice": (14, 8, 2), "line-source": (20, 6, 4), "pin-cell": (16, 8, 3)}
PAPER_EXAMPLES = ["homogeneous", "two-material", "varying-scattering", *COARSE]


def size_settings(size):
    cells, azimuthal, polar = size
    return {
        "mesh.nx": cells,
        "mesh.ny": cells,
        "angles.azimuthal": azimuthal,
        "angles.polar": polar,
    }


def example(name, size=None, **training):
    """An example, at a size (cells per axis, azimuthal, polar) and with other training keys."""
    settings = {f"training.{key}": value for key, value in training.items()}
    return rb.load_problem(name, settings | (size_settings(size) if size else {}))


def small(name, **training):
    return example(name, COARSE.get(name), **training)


def slab(*regions, length=1, cells=10, polar=4, **tables):
    mesh = {"x": [0, length], "nx": cells}
    return {"mesh": mesh, "angles": {"polar": polar}, "region": list(regions)} | tables


def square(*regions, cells=8, azimuthal=8, polar=2, **tables):
    mesh = {"x": [0, 1], "nx": cells, "y": [0, 1], "ny": cells}
    angles = {"azimuthal": azimuthal, "polar": polar}
    return {"mesh": mesh, "angles": angles, "region": list(regions)} | tables


def room(**tables):
    """Two parameters, a void, a reflecting side, an inflow, and every kind of output."""
    return (
        square(
            {"name": "wall", "scattering": "s * (1 + 0.5*x)", "absorption": 0.1, "source": "y"},
            {"name": "block", "boxes": [[0.3, 0.6, 0.2, 0.7]], "absorption": "a", "scattering": 1},
            {"name": "gap", "boxes": [[0.7, 0.8, 0, 0.5]]},
            cells=6,
            parameters={"s": [1, 4], "a": [0.5, 3]},
            boundary={"left": "reflecting", "top": {"inflow": "sqrt(a) * (1 - vy)"}},
            output=[
                {"name": "mean", "kind": "mean", "boxes": [[0.75, 1, 0, 0.3]]},
                {"name": "total", "kind": "integral", "region": "wall"},
                {"name": "heat", "kind": "absorption", "region": "block"},
                {"name": "probe", "kind": "point", "at": [0.45, 0.4]},
                {"name": "out", "kind": "leakage", "side": "right"},
            ],
            training={"points": [9, 9], "max_dimension": 16},
        )
        | tables
    )


def box_points(model, count, seed=0):
    """The corners of the parameter box, and random points in it."""
    low, high = np.transpose(list(model.parameters.values()))
    corners = np.stack(np.meshgrid(*zip(low, high, strict=True)), -1).reshape(-1, len(low))
    return np.vstack([corners, np.random.default_rng(seed).uniform(low, high, (count, len(low)))])


def picks(model):
    return [list(step["parameters"].values()) for step in model.history]
