"""What must hold for any `RandomProblem`, on any number of ranks.

The problem's `exact` answers come from a plain assembled matrix, which shares no code with the
solver.
"""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator

from support import whole_vectors


def check_solve(problem, method="auto"):
    """A full solve gives the exact cell means and outputs, and conserves particles."""
    point = problem.point()
    solution = rb.solve(problem.stated() | {"solver": {"method": method}}, point)
    means, outputs = problem.exact(point)
    np.testing.assert_allclose(solution.scalar_flux.reshape(means.shape), means, rtol=1e-9)
    for name, value in outputs.items():
        assert solution.outputs[name] == pytest.approx(value, rel=1e-9, abs=1e-13), name
    assert solution.balance["error"] < 1e-10


def check_adjoint(problem):
    """The adjoint equation is the transpose of the primal one, in its terms and in its solves."""
    with open_transport(rb.load_problem(problem.stated()), Communicator.of(None)) as model:
        full = AffineTransport(model)
        _check_transposed_terms(full)
        _check_adjoint_solutions(model, full, problem.point())


def _check_transposed_terms(full):
    """vᵀ (A_q u) = uᵀ (A_qᵀ v) for random vectors."""
    communicator = full.communicator
    u, v = np.random.default_rng(communicator.rank).normal(size=(2, whole_vectors.size_of(full)))
    for term, norm in enumerate(full.operator_norms):
        by_primal = communicator.dot(v, whole_vectors.image(full, term, u))
        by_adjoint = communicator.dot(u, whole_vectors.image(full, term, v, is_adjoint=True))
        assert by_primal == pytest.approx(by_adjoint, abs=1e-11 * norm)


def _check_adjoint_solutions(model, full, point):
    """zᵀb = ℓᵀf, for the first two outputs and the last two."""
    load_thetas = model.discrete_problem.values(full.load_thetas, point)
    load = load_thetas @ whole_vectors.loads(full)
    values = model.solve_for_outputs(point).values
    if full.output_terms.offsets:
        values = values - model.discrete_problem.values(full.output_terms.offsets, point)
    for output in (0, 1, len(values) - 2, len(values) - 1):
        adjoint = whole_vectors.solution(full, point, output)
        by_adjoint = full.communicator.dot(adjoint, load)
        assert by_adjoint == pytest.approx(values[output], rel=1e-8, abs=1e-11)


def _check_presence_of_bound(problem, has_bound):
    """With a size as a parameter in 2D or 3D, fission rules a bound out.

    Groups then have one only if their materials are enough alike, so either is right for them.
    """
    if problem.dimension == 1 or problem.edge != "t":
        assert has_bound
    elif problem.nu_fission.any():
        assert not has_bound
    elif problem.groups == 1:
        assert has_bound


def check_model(problem, batch=1, teams=None, pilot=False):
    """A small model's bounds, or else its estimates, cover its true errors. Returns the model."""
    training = {"samples": 64, "max_dimension": 10, "goal": "outputs", "batch": batch}
    training["pilot"] = pilot
    model = rb.train(problem.stated() | {"training": training}, teams=teams)
    point = problem.point()
    means, outputs = problem.exact(point)
    prediction = model.predict(point)
    report = rb.validate(model, parameters=point)

    has_bound = np.isfinite(prediction.error_bound[0])
    _check_presence_of_bound(problem, has_bound)
    if has_bound:
        assert report["smallest_effectivity"] >= 1
        output_errors = prediction.output_bounds
    else:
        assert prediction.error_estimate > report["history"][-1]["l2_error"]
        output_errors = prediction.output_estimates
    for name, value in outputs.items():
        assert abs(prediction.outputs[name][0] - value) <= output_errors[name][0] + 1e-12, name
    np.testing.assert_allclose(prediction.scalar_flux().reshape(means.shape), means, rtol=0.2)

    last_pick = model.history[-1]["parameters"]
    snapshot_norm = rb.solve(model.problem, last_pick).norm
    assert model.predict(last_pick).norm[0] == pytest.approx(snapshot_norm)
    return model
