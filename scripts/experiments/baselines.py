"""What other tools take for the same work, on the product's own matrices."""

import itertools
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import rbrte_mpi as rb
from rbrte_mpi.arrays import Floats
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.diffusion.coarse import RepeatedLu
from rbrte_mpi.solvers.diffusion.mip import DiffusionProblem, Nodes
from rbrte_mpi.solvers.diffusion.multigrid import MultigridDiffusion
from rbrte_mpi.training.plan import training_points
from rbrte_mpi.transport.phase_space import direction_table
from rbrte_mpi.transport.streaming import derivative_matrix, streaming_matrix

from experiments import cases
from experiments.measurements import best_time, predictions


def assembled_solve(name: str) -> dict[str, float]:
    """The seconds and the norm of a 2D example's solve by SciPy, on assembled matrices.

    It is GMRES on ρ, with SuperLU for the sweeps, and our MIP correction with an LU in place of
    GAMG. Directions are folded, and each one's matrix is put in upwind order, in which LU adds no
    fill.
    """
    problem = rb.load_problem(name)
    with open_transport(problem, Communicator()) as model:
        space = model.space
        mesh = space.mesh
        medium, load = model.data(problem.box.centre)
    began = time.perf_counter()
    derivatives = [derivative_matrix(mesh, side) for side in mesh.sides]
    total = medium.total(0).sparse
    scattering = medium.total(0).sparse - medium.removal(0).sparse
    numbers = np.arange(total.shape[0]).reshape(*mesh.shape, -1)
    quadrants = []
    # A quadrant's directions enter through one side in x and one in y, a high one if they go back.
    for back_x, back_y in itertools.product((False, True), repeat=2):
        reversed_axes = np.flatnonzero([back_x, back_y]).tolist()
        order = np.flip(numbers, reversed_axes).ravel()
        pieces = derivatives[Side.of(0, back_x)], derivatives[Side.of(1, back_y)], total
        dx, dy, sigma = (piece[order][:, order].tocsc() for piece in pieces)
        is_in = ((space.directions.velocities[:2].T < 0) == [back_x, back_y]).all(axis=1)
        options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0, "relax": 1, "panel_size": 1}
        factors = [
            (weight, scipy.sparse.linalg.splu(abs(vx) * dx + abs(vy) * dy + sigma, **options))
            for vx, vy, weight in direction_table(space, np.ones(0))[is_in]
        ]
        quadrants.append((order, factors))
    diffusion = MultigridDiffusion(
        space, Nodes(mesh, Communicator()), RepeatedLu(Communicator()), converged=False
    )
    diffusion.prepare(DiffusionProblem(medium, medium.total(0), medium.removal(0)))
    roots = space.root_volumes

    def sweep(source: Floats) -> Floats:
        rho = np.zeros_like(source)
        for order, factors in quadrants:
            ordered = source[order]
            rho[order] += sum(weight * lu.solve(ordered) for weight, lu in factors)
        return rho

    def correct(residual: Floats) -> Floats:
        scattered = (scattering @ residual).reshape(-1, mesh.basis_size)
        return residual + (roots * diffusion.solve(roots * scattered)).ravel()

    assert load.source is not None
    source = (roots * load.source).ravel()
    system = scipy.sparse.linalg.LinearOperator(
        total.shape, lambda rho: correct(rho - sweep(scattering @ rho)), dtype=float
    )
    rho, _ = scipy.sparse.linalg.gmres(system, correct(sweep(source)), rtol=1e-12, restart=100)
    source += scattering @ rho
    fluxes = [w**0.5 * lu.solve(source[order]) for order, part in quadrants for w, lu in part]
    return {"total": time.perf_counter() - began, "norm": float(np.linalg.norm(fluxes))}


def _pymor_model(problem: rb.Problem) -> Any:
    """The two-material slab: A = D + mu[0] S + mu[1] Σ_a."""
    from pymor import basic

    with open_transport(problem, Communicator()) as model:
        space = model.space
        medium, load = model.data(np.ones(2))
    identity = np.eye(len(space.directions))
    anisotropic = identity - np.outer(space.root_weights, space.root_weights)
    matrices = [
        streaming_matrix(space, {}, 1),
        scipy.sparse.kron(anisotropic, medium.collisions[0][0].sparse),
        scipy.sparse.kron(identity, medium.removal(0).sparse),
    ]
    operator = basic.LincombOperator(
        [basic.NumpyMatrixOperator(matrix.tocsc()) for matrix in matrices],
        [1, *(basic.ProjectionParameterFunctional("mu", 2, index) for index in range(2))],
    )
    vector = basic.NumpyMatrixOperator(load.vector(space).reshape(-1, 1))
    return basic.StationaryModel(operator, vector)


def pymor_greedy(trained: int, solved: int, rivals: list[str]) -> dict[str, Any]:
    """`rb_greedy` on two-material to one dimension, and `rom.solve` at another.

    `rivals` are files of our models. They are timed in turns with it, so that noise hits all alike.
    """
    from pymor import basic

    basic.set_log_levels({"pymor": "ERROR"})
    problem = rb.load_problem("two-material")
    full = _pymor_model(problem)
    points = [full.parameters.parse(point) for point in training_points(problem, Communicator())]
    reductor = basic.CoerciveRBReductor(full)
    began = time.perf_counter()
    found = basic.rb_greedy(full, reductor, points, max_extensions=trained)
    seconds = time.perf_counter() - began
    reduced = reductor.reduce(solved)
    solves, ours = [], []
    for _ in range(10):
        solves.append(best_time(lambda: [reduced.solve(point) for point in points[:50]], 5) / 50)
        ours.append([predictions(path) for path in rivals])
    return {
        "rivals": np.min(ours, axis=0).tolist(),
        "training": seconds,
        "dimension": found["extensions"],
        "solve": min(solves),
        "norm": float(full.solve(full.parameters.parse(problem.box.centre)).norm()[0]),
    }


def _disort_state(point: Floats) -> Any:
    """The example "atmosphere", for nanodisort."""
    import nanodisort

    cloud, aerosol, albedo, cosine = point
    orders = np.arange(17)
    rayleigh = np.zeros(len(orders))
    rayleigh[0] = 1.0
    rayleigh[2] = 0.1
    # Each layer has an optical depth, a single-scattering albedo, and Legendre moments.
    air = (0.01, 1.0, rayleigh)
    ozone = (0.013, 0.3 / 1.3, rayleigh)
    layers = [
        *[ozone] * 2,
        *[air] * 4,
        (cloud, 0.995, 0.85**orders),
        air,
        air,
        (aerosol, 0.9, 0.7**orders),
    ]
    depths, albedos, moments = map(np.array, zip(*layers, strict=True))
    state = nanodisort.DisortState()
    counts = {"nstr": 16, "nlyr": 10, "nmom": 16, "ntau": 2, "numu": 0, "nphi": 0}
    flags = {"usrtau": True, "usrang": False, "lamber": True, "onlyfl": True, "quiet": True}
    for name, value in (counts | flags).items():
        setattr(state, name, value)
    state.allocate()
    state.dtauc, state.ssalb, state.pmom = depths, albedos, moments.T.copy()
    state.utau = np.array([0, depths.sum() * (1 - 1e-15)])
    state.fbeam, state.umu0, state.albedo = 1 / cosine, cosine, albedo
    return state


def beside_disort() -> dict[str, float]:
    """Seconds for R and T: by nanodisort, by our least model within 1e-4 of it, and in full."""
    problem = rb.load_problem("atmosphere", cases.ATMOSPHERE_COUNTS)
    model = rb.train(problem, estimate=False)
    points = model.problem.box.random(4000, 0)
    states = list(map(_disort_state, points[:200]))
    disort = best_time(lambda: [state.solve() for state in states], 5) / len(states)
    expected = np.array([[x.flup[0], x.rfldir[1] + x.rfldn[1]] for x in states]).T
    with warnings.catch_warnings(action="ignore"):  # The bound of a smaller model is not as small.
        for dimension in range(1, model.dimension + 1):
            if np.allclose(
                list(model.predict(points[:200], dimension).outputs.values()), expected, 1e-4, 0
            ):
                seconds = best_time(
                    partial(lambda m: model.predict(points, m).outputs, dimension), 3
                ) / len(points)
                full = min(rb.solve(problem, estimate=False).seconds["total"] for _ in range(5))
                return {"disort": disort, "model": seconds, "dimension": dimension, "full": full}
    raise RuntimeError("the model does not agree with nanodisort")
