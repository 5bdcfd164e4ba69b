"""Published problems, and the values to match."""

import numpy as np

import rbrte_mpi as rb

# (2l + 1) χ_l of Garcia and Siewert's Cloud C.1, as far as 48 streams need it.
CLOUD_C1 = np.array([
    1.0, 2.544, 3.883, 4.568, 5.235, 5.887, 6.457, 7.177, 7.859, 8.494, 9.286, 9.856, 10.615,
    11.229, 11.851, 12.503, 13.058, 13.626, 14.209, 14.66, 15.231, 15.641, 16.126, 16.539, 16.934,
    17.325, 17.673, 17.999, 18.329, 18.588, 18.885, 19.103, 19.345, 19.537, 19.721, 19.884, 20.024,
    20.145, 20.251, 20.33, 20.401, 20.444, 20.477, 20.489, 20.483, 20.467, 20.427, 20.382, 20.31,
])  # fmt: skip
_FORWARD, _CLOUD = {"henyey_greenstein": 0.75}, {"legendre": CLOUD_C1 / (2 * np.arange(49) + 1)}
# The test problems of DISORT, by Stamnes and co-workers: thickness, albedo, phase function, the
# beam's strength and cosine, streams, the floor's albedo; and at some depths the direct flux, the
# diffuse one downwards and that upwards.
DISORT = {
    "2a": (
        0.2,
        0.5,
        "rayleigh",
        np.pi,
        0.080442,
        16,
        0,
        {0: (0.252716, 0, 5.35063e-2), 0.2: (2.10311e-2, 4.41791e-2, 0)},
    ),
    "3a": (1, 1, _FORWARD, np.pi, 1, 16, 0, {0: (3.14159, 0, 0.247374), 1: (1.15573, 1.73849, 0)}),
    "3b": (
        8,
        1,
        _FORWARD,
        np.pi,
        1,
        16,
        0,
        {0: (3.14159, 0, 1.59096), 8: (1.05389e-3, 1.54958, 0)},
    ),
    "5a": (
        64,
        1,
        _CLOUD,
        np.pi,
        1,
        48,
        0,
        {0: (3.14159, 0, 2.66174), 32: (0, 2.24768, 1.76783), 64: (0, 0.479851, 0)},
    ),
    "6c": (
        1,
        0,
        "isotropic",
        200,
        0.5,
        16,
        0.5,
        {0: (100, 0, 1.48450), 0.5: (36.7879, 0, 2.99914), 1: (13.5335, 0, 6.76676)},
    ),
}


def lit_slab(thickness, albedo, phase, polar, boundary, outputs, **tables):
    """Of unit σ_t, on a mesh that is fine at both ends."""
    near = thickness / 2 * np.geomspace(1e-4, 1, 9)
    breaks = [0, *near, *(thickness - near[-2::-1]), thickness]
    return {
        "mesh": {"x": breaks, "nx": 3, "degree": 3},
        "angles": {"polar": polar, "rule": "double-gauss"},
        "region": [{"total": 1, "scattering": albedo, "phase": phase}],
        "boundary": boundary,
        "output": outputs,
    } | tables


def disort(name, **tables):
    """Our downward and upward currents at each depth, and the published ones."""
    thickness, albedo, phase, strength, cosine, streams, floor, values = DISORT[name]
    boundary = {"left": {"beam": strength * cosine, "cosine": cosine}, "right": {"diffuse": floor}}
    outputs = [
        {"name": f"{sense} at {depth}", "kind": "current", "plane": {"x": depth}, "sense": sense}
        for depth in values
        for sense in "+-"
    ]
    solution = rb.solve(lit_slab(thickness, albedo, phase, streams, boundary, outputs, **tables))
    return solution, [x for direct, down, up in values.values() for x in (direct + down, up)]


REFLECTED_AND_TRANSMITTED = [
    {"name": name, "kind": "escape", "side": side} for name, side in (("R", "left"), ("T", "right"))
]


def van_de_hulst(polar):
    """R = 0.09739 and T = 0.66096, from his Multiple Light Scattering, volume II."""
    return rb.solve(
        lit_slab(2, 0.9, _FORWARD, polar, {"left": {"beam": 1}}, REFLECTED_AND_TRANSMITTED)
    )


def giovanelli(polar):
    """R = 0.2600, from Optica Acta 2 (1955) 153."""
    boundary = {"left": {"beam": 1, "refractive_index": 1.5}}
    return rb.solve(lit_slab(30, 0.9, "isotropic", polar, boundary, REFLECTED_AND_TRANSMITTED))


def opensn_cube(azimuthal, polar):
    """The mean of ρ is 1.01202 in OpenSn's regression tests."""
    mesh = {key: value for axis in "xyz" for key, value in ((axis, [-1, 1]), (f"n{axis}", 10))}
    return rb.solve(
        {
            "mesh": mesh,
            "angles": {"azimuthal": azimuthal, "polar": polar},
            "region": [{"total": 1, "scattering": 0.9, "source": 1}],
            "output": [{"name": "mean"}],
        }
    )
