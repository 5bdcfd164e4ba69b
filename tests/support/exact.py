"""Problems without counts, whose solutions of the transport equation itself are known."""

import copy

import numpy as np
from scipy.integrate import dblquad, quad
from scipy.special import expn

DISORT = {"polar": 16, "rule": "double-gauss"}
REFLECTED_AND_TRANSMITTED = [
    {"name": "R", "kind": "escape", "side": "left"},
    {"name": "T", "kind": "escape", "side": "right"},
]


def _tissue(thickness, absorption, scattering):
    return {
        "mesh": {"x": [0, thickness]},
        "region": [
            {
                "absorption": absorption,
                "scattering": scattering,
                "phase": {"henyey_greenstein": 0.9},
            }
        ],
        "boundary": {
            "left": {"beam": 1, "refractive_index": 1.4},
            "right": {"refractive_index": 1.4},
        },
        "output": REFLECTED_AND_TRANSMITTED,
    }


def cloud(depth, albedo, cosine):
    return {
        "mesh": {"x": [0, depth]},
        "region": [{"total": 1, "scattering": albedo, "phase": {"henyey_greenstein": 0.85}}],
        "boundary": {"left": {"beam": 1, "cosine": cosine}},
        "output": REFLECTED_AND_TRANSMITTED,
    }


def absorber(depth):
    """A current of 1 comes in evenly from all directions, and 2 E₃(depth) gets through."""
    return {
        "mesh": {"x": [0, depth]},
        "region": [{"absorption": 1}],
        "boundary": {"left": {"inflow": 4}},
        "output": REFLECTED_AND_TRANSMITTED[1:],
    }


def through_absorber(depth):
    return 2 * expn(3, depth)


# Each has the problem, counts that are far too few, and the right values with the share of
# themselves to which they are known. The clouds' are from DISORT, and the tissues' from
# adding-doubling.
SLABS = {
    "absorber": (absorber(40), ({"nx": 27}, {"polar": 16}), {"T": (through_absorber(40), 0)}),
    "cloud": (cloud(30, 1, 0.1), ({"nx": 10, "degree": 2}, DISORT), {"T": (0.105111, 5e-6)}),
    "low sun": (
        cloud(100, 0.999, 0.1),
        ({"nx": 5, "degree": 2}, DISORT),
        {"T": (0.017424, 3e-5)},
    ),
    "half space": (
        _tissue(100, 0.01, 10),
        ({"nx": 10}, {"polar": 16}),
        {"R": (0.63174, 1e-5), "T": (1.609e-8, 4e-4)},
    ),
    "thin top": (
        _tissue(10, 1, 100),
        ({"x": [0, 0.001, 10], "nx": [1, 4], "degree": 2}, {"polar": 16}),
        {"R": (0.28015, 2e-5)},
    ),
}


def with_counts(stated, mesh, angles):
    stated = copy.deepcopy(stated)
    return stated | {"mesh": stated["mesh"] | mesh, "angles": angles}


def room():
    """A square source at the corner of two mirrors, seen from afar through a thin absorber."""
    return {
        "mesh": {"x": [0, 8], "y": [0, 8]},
        "region": [{"absorption": 0.1}, {"absorption": 0.1, "source": 1, "boxes": [[0, 1, 0, 1]]}],
        "boundary": {"left": "reflecting", "bottom": "reflecting"},
        "output": [{"name": "far", "kind": "point", "at": [7.2, 0.3]}],
    }


def in_room():
    """The flux there, as an integral of Bickley's function Ki₁(σ r) / (2π r) over the source."""

    def kernel(y, x):
        distance = np.hypot(7.2 - x, 0.3 - y)
        bickley, _ = quad(lambda angle: np.exp(-0.1 * distance / np.cos(angle)), 0, np.pi / 2)
        return bickley / (2 * np.pi * distance)

    return dblquad(kernel, -1, 1, -1, 1, epsrel=1e-6)[0]


def rays():
    """A cube of source at the corner of three mirrors, in air, and its exact integrals."""
    places = {"axis": [82, 2, 2], "diag": [47, 47, 47], "oblique": [77, 17, 17]}
    stated = {
        "mesh": {axis: [0, 100] for axis in "xyz"},
        "boundary": dict.fromkeys(["left", "bottom", "back"], "reflecting"),
        "region": [
            {"absorption": 0.01},
            {"absorption": 0.01, "boxes": [[0, 10] * 3], "source": 1.25e-4},
        ],
        "output": [{"name": name, "kind": "point", "at": at} for name, at in places.items()],
    }
    nodes, weights = np.polynomial.legendre.leggauss(12)
    points = 10 * np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1)
    volumes = 1000 * np.einsum("i,j,k->ijk", weights, weights, weights)
    exact = {}
    for name, at in places.items():
        r = np.linalg.norm(points - at, axis=-1)
        exact[name] = float((1.25e-4 * volumes * np.exp(-0.01 * r) / (4 * np.pi * r**2)).sum())
    return stated, exact
