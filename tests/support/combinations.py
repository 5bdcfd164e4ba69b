"""What must hold for any random problem, on any ranks."""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator


def check_solve(problem, method="auto"):
    point = problem.point()
    solution = rb.solve(problem.stated() | {"solver": {"method": method}}, point)
    means, outputs = problem.exact(point)
    np.testing.assert_allclose(solution.scalar_flux.reshape(means.shape), means, rtol=1e-9)
    for name, value in outputs.items():
        assert solution.outputs[name] == pytest.approx(value, rel=1e-9, abs=1e-13), name
    assert solution.balance["error"] < 1e-10


def check_adjoint(problem):
    """Each term by dot products, and each output as the adjoint solution against the load."""
    communicator, point = Communicator.of(None), problem.point()
    with open_transport(rb.load_problem(problem.stated()), communicator) as model:
        full = AffineTransport(model)
        u, v = np.random.default_rng(communicator.rank).normal(size=(2, full.size))
        for term, norm in enumerate(full.operator_norms):
            image, pulled = full.primal.apply(term, u), full.adjoint.apply(term, v)
            assert communicator.dot(v, image) == pytest.approx(
                communicator.dot(u, pulled), abs=1e-11 * norm
            )
        thetas = model.discrete_problem.values(full.load_thetas, point)
        load = sum(theta * full.primal.load(term) for term, theta in enumerate(thetas))
        values = model.solve_for_outputs(point).values
        if full.output_terms.offsets:
            values = values - model.discrete_problem.values(full.output_terms.offsets, point)
        for output in (0, 1, len(values) - 2, len(values) - 1):
            solved = full.adjoint.solve(point, output, None)
            adjoint = full.adjoint.regenerate(point, output, solved.state)
            assert communicator.dot(adjoint, load) == pytest.approx(
                values[output], rel=1e-8, abs=1e-11
            )


def check_model(problem, batch=1, teams=None):
    training = {"samples": 64, "max_dimension": 10, "goal": "outputs", "batch": batch}
    model = rb.train(problem.stated() | {"training": training}, teams=teams)
    point = problem.point()
    (means, outputs), found = problem.exact(point), model.predict(point)
    has_bound = (
        problem.dimension == 1
        or problem.edge != "t"
        or (problem.groups == 1 and not problem.nu_fission.any())
    )
    assert np.isfinite(found.error_bound[0]) == has_bound
    margins = found.output_bounds if has_bound else found.output_estimates
    for name, value in outputs.items():
        assert abs(found.outputs[name][0] - value) <= margins[name][0] + 1e-12, name
    np.testing.assert_allclose(found.scalar_flux().reshape(means.shape), means, rtol=0.2)
    report = rb.validate(model, parameters=point)
    assert (
        report["smallest_effectivity"] >= 1
        if has_bound
        else found.error_estimate > report["history"][-1]["l2_error"]
    )
    snapshot = model.history[-1]["parameters"]
    assert model.predict(snapshot).norm[0] == pytest.approx(rb.solve(model.problem, snapshot).norm)
    return model
