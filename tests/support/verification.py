"""Problems with answers from outside, for the tests and for the table in docs/verification.md."""

import numpy as np
from numpy.polynomial import legendre

import rbrte_mpi as rb
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator

from support.problems import slab, square


def reed(cells, polar, degree, left, outputs):
    layers = [
        (0, 2, 50, 0, 50),
        (2, 3, 5, 0, 0),
        (3, 5, 0, 0, 0),
        (5, 6, 1, 0.9, 1),
        (6, 8, 1, 0.9, 0),
    ]
    return rb.solve(
        {
            "mesh": {"x": [0, 2, 3, 5, 6, 8], "nx": cells, "degree": degree},
            "angles": {"polar": polar},
            "region": [
                {"boxes": [[a, b]], "total": t, "scattering": s, "source": q}
                for a, b, t, s, q in layers
            ],
            "boundary": {"left": left},
            "output": outputs,
        }
    )


def reed_points():
    outputs = [{"name": f"at {x}", "kind": "point", "at": [x]} for x in (2.5, 4, 5.5, 7)]
    return list(reed(400, 8, 3, "reflecting", outputs).outputs.values())


def reed_integrals():
    solution = reed(200, 128, 1, "vacuum", [{"name": "outer", "kind": "mean", "boxes": [[6, 8]]}])
    balance = solution.balance
    return (
        balance["absorption"],
        balance["leakage"],
        solution.flux_integral,
        solution.outputs["outer"],
    )


def reflection_and_transmission(layers, polar):
    """Of layers (thickness, σ_s) with σ_t = 1, on a mesh that is graded towards every interface."""
    tops = np.cumsum([0, *(thickness for thickness, _ in layers)])
    grading = np.array([0.001, 0.01, 0.1, 0.9, 0.99, 0.999, 1])
    breaks = [0, *(tops[:-1, None] + np.diff(tops)[:, None] * grading).ravel()]
    breaks[-1] = tops[-1]
    solution = rb.solve(
        {
            "mesh": {"x": breaks, "nx": 24, "degree": 3},
            "angles": {"polar": polar, "rule": "double-gauss"},
            "region": [
                {"boxes": [tops[i : i + 2]], "total": 1, "scattering": s}
                for i, (_, s) in enumerate(layers)
            ],
            "boundary": {"left": {"inflow": 1}},
            "output": [
                {"name": side, "kind": "leakage", "side": side} for side in ("left", "right")
            ],
        }
    )
    return 4 * solution.outputs["left"], 4 * solution.outputs["right"]


def azmy(azimuthal=16, polar=8):
    quadrants = {"source": [0, 5, 0, 5], "side": [5, 10, 0, 5], "far": [5, 10, 5, 10]}
    problem = {
        "mesh": {"x": [0, 10], "nx": 80, "y": [0, 10], "ny": 80},
        "angles": {"azimuthal": azimuthal, "polar": polar},
        "region": [
            {"total": 2, "scattering": 0.1},
            {"boxes": [[0, 5, 0, 5]], "total": 1, "scattering": 0.5, "source": 1},
        ],
        "boundary": {"left": "reflecting", "bottom": "reflecting"},
        "output": [
            {"name": name, "kind": "mean", "boxes": [box]} for name, box in quadrants.items()
        ],
    }
    return list(rb.solve(problem).outputs.values())


def manufactured_error(dimension, degree, cells):
    """The L2 error for f = (2 + vx + vy) g(x, y), with a cross section that varies in space.

    Its source depends on the direction, which a problem file cannot state.
    """
    g = "cos(2*x + y)" if dimension == 2 else "cos(2*x)"
    inflow = {"inflow": f"(2 + vx{' + vy' * (dimension == 2)}) * {g}"}
    sides = ["left", "right", "bottom", "top"][: 2 * dimension]
    stated = (square if dimension == 2 else slab)(
        {"scattering": "1 + x", "absorption": 0.5},
        cells=cells,
        boundary=dict.fromkeys(sides, inflow),
        solver={"method": "gmres"},
    )
    with open_transport(rb.load_problem(stated, {"mesh.degree": degree}), Communicator()) as model:
        space = model.space
        nodes, weights = legendre.leggauss(8)
        t = (np.arange(cells)[:, None] + (nodes + 1) / 2) / cells
        x = t[:, None, :, None]
        y = t[None, :, None, :] if dimension == 2 else np.zeros((1, 1, 1, 8))
        vx, vy = space.directions.velocities[:2, :, None, None, None, None]
        exact = (2 + vx + vy) * np.cos(2 * x + y)
        streaming = -(2 + vx + vy) * (2 * vx + vy) * np.sin(2 * x + y)
        source = streaming + (1.5 + x) * exact - (1 + x) * 2 * np.cos(2 * x + y)
        psi = [
            legendre.legvander(nodes, n - 1) * np.sqrt(2 * np.arange(n) + 1)
            for n in (*space.mesh.basis_shape, 1)[:2]
        ]
        moments = np.einsum(
            "dijpq,p,q,pk,ql->dijkl", source, weights / 2, weights / 2, *psi, optimize=True
        )
        scale = space.root_weights[:, None, None] * space.root_volumes
        medium, load = model.data(np.zeros(0))
        vector = load.vector(space) + moments.reshape(space.shape) * scale
        flux = model.solver.inverse(medium)(vector, 1e-12, False).reshape(space.shape)
    values = np.einsum("dijkl,pk,ql->dijpq", (flux / scale).reshape(moments.shape), *psi)
    squares = np.einsum(
        "dijpq,d,p,q->", (values - exact) ** 2, space.directions.weights, weights / 2, weights / 2
    )
    return np.sqrt(squares / cells**dimension)


def convergence_order(dimension, degree):
    coarse = 32 if degree == 0 else 8
    return np.log2(
        manufactured_error(dimension, degree, coarse)
        / manufactured_error(dimension, degree, 2 * coarse)
    )


def diffusion_limit_error(epsilon):
    """σ_s = 1/ε and a source ε G tend to -Δρ/3 = G, here with ρ = sin(πx) sin(πy)."""
    region = {"scattering": 1 / epsilon, "source": f"{epsilon} * 2*pi**2/3 * sin(pi*x) * sin(pi*y)"}
    return abs(rb.solve(square(region, cells=20)).flux_integral / (2 / np.pi) ** 2 - 1)


def sweeps(*regions, cells=64):
    return rb.solve(
        square(*regions, cells=cells, azimuthal=16, polar=4, solver={"tolerance": 1e-9})
    ).sweeps


def scatterer(sigma):
    return {"scattering": sigma, "source": 1}


VOID_DUCT = scatterer(100), {"boxes": [[0, 1, 0.4375, 0.5625]]}
STRIPS = (
    scatterer(0.1),
    scatterer(1000) | {"boxes": [[i / 8, (i + 1) / 8, 0, 1] for i in range(0, 8, 2)]},
)
