"""The error bound on transport problems. The search for anchors is tested in test_stability.py."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse.linalg

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.offline.inverse_norms import InverseNorm, InverseNorms
from rbrte_mpi.transport.tally import Tally

from support import whole_vectors
from support.assembled import assemble, directions
from support.problems import (
    METHODS,
    PAPER_EXAMPLES,
    box_points,
    example,
    picks,
    room,
    slab,
    small,
    square,
)
from support.reference import STABILITY
from support.tiers import quick_first


@cache
def trained_example(name, method):
    return rb.train(small(name, method=method))


def stability(model, points):
    reduced = model._record.reduced
    return reduced.certificate.stability(reduced.thetas(np.array(points, dtype=float))[0])


def assert_bounded(model, count=4):
    """At the corners, at random points and at the model's own snapshots, for every dimension."""
    report = rb.validate(model, parameters=np.vstack([box_points(model, count), picks(model)[-2:]]))
    assert all(row["error_bound"] is not None for row in report["history"])
    assert report["smallest_effectivity"] >= 1


@pytest.mark.parametrize(("name", "size", "constants"), quick_first(4, STABILITY))
def test_reference_constants(name, size, constants):
    """At the centre of the ranges, with Lanczos run much further than a training runs it."""
    problem = example(name, size)
    with open_transport(problem, Communicator()) as transport:
        full = AffineTransport(transport)
        form = full.energy_forms().diffuse
        inverse = InverseNorm("inverse", lambda _: form.inverse(form.central_weights), 1e-6)
        recipes = [inverse]
        varies = [bool(theta.names) for theta in full.operator_thetas]
        for part in np.flatnonzero(form.weights[:, varies].any(axis=1)):
            combination = form.combination(np.eye(len(form.weights))[part])
            recipes.append(replace(inverse, key=str(part), inner=lambda _, own=combination: own))
        norms = InverseNorms(full, {}, lambda step: None, lambda eigenvalues: None, looseness=1.01)
        lower = [norms.lower_bound(recipe) for recipe in recipes]
        upper = norms.bounds(recipes)
    expected = constants if name != "pin-cell" else [constants[i] for i in (0, 1, 3)]  # One θ is 1.
    assert lower == pytest.approx(expected, rel=1e-3)
    assert (np.array(upper) >= expected).all()


@pytest.mark.parametrize(
    "boundary",
    quick_first(2, [{"left": "reflecting"}, {"bottom": "reflecting", "top": "reflecting"}, {}]),
)
def test_constants_against_dense_singular_values(boundary):
    def operator(s, a):
        fields = lambda x, y: s * (1 + x), lambda x, y: a * (x < 0.5), lambda x, y: 0 * x
        return assemble([[0, 0.5, 1]] * 2, 1, directions(2, 8), *fields, boundary).weighted()

    regions = {"scattering": "s * (1 + x)", "absorption": "a * (x < 0.5)", "source": 1}
    stated = square(regions, cells=2, parameters={"s": [1, 5], "a": [1, 2]}, boundary=boundary)
    model = rb.train(stated | {"training": {"max_dimension": 1}})
    energy = model._record.reduced.certificate.energy
    inverse = np.linalg.inv(operator(*energy.anchors[0]))
    parts = operator(1, 0) - operator(0, 0), operator(0, 1) - operator(0, 0)
    exact = np.array(
        [
            np.linalg.norm(inverse, 2),
            *(np.linalg.norm(inverse @ p @ inverse.T, 2) ** 0.5 for p in parts),
        ]
    )
    ratios = energy.constants[0] / exact
    assert (ratios >= 1).all() and ratios[
        0
    ] < 1.43  # The effort's looseness, and the safety factor.
    for point in box_points(model, 3):
        assert stability(model, [point]) >= np.linalg.norm(np.linalg.inv(operator(*point)), 2)


@pytest.mark.parametrize("method", ["gmres", "direct"])
@pytest.mark.parametrize(
    "sides", [[], ["left"], ["right", "top"], ["left", "right", "bottom", "top"]]
)
def test_the_adjoint_identity(sides, method):
    stated = room(
        boundary=dict.fromkeys(sides, "reflecting"),
        solver={"method": method},
        angles={"azimuthal": 6, "polar": 3},
    )
    with open_transport(rb.load_problem(stated), Communicator()) as model:
        full = AffineTransport(model)
        u, v = np.random.default_rng(0).normal(size=(2, *model.space.shape))
        for term in range(len(full.operator_thetas)):
            assert v.ravel() @ whole_vectors.image(full, term, u) == pytest.approx(
                u.ravel() @ whole_vectors.image(full, term, v, is_adjoint=True), rel=1e-11
            )
        inverse = model.solver.inverse(model.data(np.array([2.0, 1.0]))[0])
        forward, adjoint = inverse(u, 1e-12, False), inverse(v, 1e-12, True)
    assert np.vdot(v, forward) == pytest.approx(np.vdot(u, adjoint), rel=1e-9)


@pytest.mark.parametrize(
    ("method", "name"), quick_first(4, itertools.product(METHODS[::-1], PAPER_EXAMPLES))
)
def test_the_bound_holds_on_the_examples(name, method):
    assert_bounded(trained_example(name, method))


@pytest.mark.parametrize("name", quick_first(3, PAPER_EXAMPLES))
def test_the_stability_factor_is_within_five_times_the_truth(name):
    model = trained_example(name, "pg-res")
    with open_transport(model.problem, Communicator()) as transport:

        def inverse_squared(vector):
            return inverse(inverse(vector.copy(), 1e-8, True), 1e-8, False)

        shape = (np.prod(transport.space.shape),) * 2
        operator = scipy.sparse.linalg.LinearOperator(shape, inverse_squared, dtype=float)
        for point in box_points(model, 1):
            inverse = transport.solver.inverse(transport.data(point)[0])
            top = scipy.sparse.linalg.eigsh(
                operator, 1, v0=np.ones(operator.shape[0]), ncv=8, tol=1e-4
            )[0][0]
            assert 1 <= stability(model, [point])[0] / top**0.5 <= 5


# Even seeds give slabs, which are cheap.
@pytest.mark.parametrize("seed", quick_first(6, [0, 2, 4, 6, 8, 10, 1, 3, 5, 7, 9, 11]))
def test_the_bound_holds_on_random_problems(seed):
    random = np.random.default_rng(seed)
    dimension = 1 + seed % 2

    def box():
        return [np.sort(random.uniform(0, 1, (dimension, 2))).ravel().tolist()]

    scattering = random.choice(["s", "s * (1 + x)", "1 + s*x", "s**2 / 10", "11 - s*x"])
    regions = [
        {"scattering": str(scattering), "source": 1},
        {
            "boxes": box(),
            "absorption": str(random.choice(["a", "a * x", "sqrt(a)"])),
            "scattering": 1,
        },
        {"boxes": box()},
    ]
    sides = ["left", "right", "bottom", "top"][: 2 * dimension]
    boundary = {
        side: "reflecting"
        for side in random.permutation(sides)[1:].tolist()
        if random.random() < 0.6
    }
    parameters = {"s": [[0, 0.01, 1][seed % 3], 10], "a": [[0.1, 0][seed // 6], 100]}
    training = {"method": METHODS[seed // 2 % 4], "points": 9, "max_dimension": 12}
    shape = (slab, square)[dimension - 1]
    assert_bounded(
        rb.train(
            shape(*regions, cells=5, parameters=parameters, boundary=boundary, training=training)
        )
    )


def test_anchors_keep_the_bound_sharp_over_three_decades():
    region = {"scattering": "s", "source": 1}
    model = rb.train(slab(region, parameters={"s": [0.1, 100]}, training={"max_dimension": 2}))
    assert len(model._record.reduced.certificate.energy.anchors) > 1
    for s in np.geomspace(0.1, 100, 13):
        fields = (lambda x, s=s: s + 0 * x), (lambda x: 0 * x), (lambda x: 0 * x)
        exact = np.linalg.norm(
            np.linalg.inv(assemble([np.linspace(0, 1, 11)], 1, directions(4), *fields).weighted()),
            2,
        )
        assert 1 <= stability(model, [[s]])[0] / exact <= 10


@pytest.mark.parametrize(
    "region",
    [
        {"absorption": "1 - 0.5*mu"},
        {"scattering": "1 - 0.5*mu*x"},
        {"scattering": "2 + mu*(x - 0.5)"},
        {"scattering": "2 + (mu - 1)*x"},
        {"total": 2, "scattering": "mu"},
        {"total": "2 + x", "scattering": "mu"},
        {"absorption": "mu", "scattering": "2 - mu"},
        {"absorption": "abs(mu - 0.777)", "scattering": 1},
    ],
    ids=lambda region: ", ".join(map(str, region.values())),
)
def test_cross_sections_with_negative_or_vanishing_terms(region):
    model = rb.train(slab(region | {"source": 1}, parameters={"mu": [0, 2]}))
    assert_bounded(model)
    assert stability(model, [[mu] for mu in (0, 1e-9, 0.777, 1, 2)]).max() < 20


def test_the_papers_bound_is_used_where_it_is_smaller():
    assert stability(rb.train(example("homogeneous", max_dimension=1)), [[2, 6]]) == pytest.approx(
        1 / 6
    )


def test_outputs_are_bounded(room_model):
    for point in box_points(room_model, 2):
        exact = rb.solve(room(), point).outputs
        for m in (1, 4, 16):
            prediction = room_model.predict(point, m)
            for name, value in exact.items():
                assert (
                    abs(prediction.outputs[name][0] - value)
                    <= prediction.output_bounds[name][0]
                    < np.inf
                )


def test_an_output_bound_is_attained_by_some_flux():
    """A functional's norm is the length of its values on the unit vectors."""
    with open_transport(
        rb.load_problem(room(), {"mesh.nx": 2, "mesh.ny": 3}), Communicator()
    ) as model:
        full = AffineTransport(model)
        readout = full.primal.readout
        units = np.eye(whole_vectors.size_of(full))
        tallies = [Tally.of(model.space, readout.planes, unit) for unit in units]
        values = np.array([readout.values(tally)[0] for tally in tallies])
    np.testing.assert_allclose(full.output_terms.norms, np.linalg.norm(values, axis=0), rtol=1e-12)


def test_no_number_is_given_where_the_assumptions_fail(room_model):
    with (
        pytest.warns(rb.RbrteWarning, match="no error bound: at 1 of 2 points"),
        pytest.warns(match="outside"),
    ):
        bounds = room_model.predict([[2, 1], [-1, 1]]).error_bound
    assert np.isnan(bounds).tolist() == [False, True]


@pytest.mark.parametrize("absorption", ["(x - mu)**2", "0.1 + (x - mu)**2"])
def test_terms_of_no_one_sign_have_the_general_bound(absorption):
    region = {"absorption": absorption, "scattering": 2, "source": 1}
    model = rb.train(slab(region, parameters={"mu": [0, 1]}))
    assert_bounded(model)
    for mu in (0, 0.3, 1):
        offset = 0.1 * absorption.startswith("0.1")
        fields = (
            (lambda x: 2 + 0 * x),
            (lambda x, a=offset, mu=mu: a + (x - mu) ** 2),
            np.zeros_like,
        )
        operator = assemble([np.linspace(0, 1, 11)], 1, directions(4), *fields).weighted()
        assert 1 <= stability(model, [[mu]])[0] / np.linalg.norm(np.linalg.inv(operator), 2) < 6


def test_training_to_a_tolerance():
    model = rb.train(small("lattice", tolerance=1e-3))
    grid = np.stack(np.meshgrid(np.linspace(0.5, 1.5, 21), np.linspace(8, 12, 21)), -1).reshape(
        -1, 2
    )
    before, after = (model.predict(grid, m) for m in (model.dimension - 1, model.dimension))
    assert model.stopped_by == "tolerance"
    assert (after.error_bound / after.norm).max() <= 1e-3 < (before.error_bound / before.norm).max()
    with pytest.warns(rb.RbrteWarning, match=r"tolerance = 1e-09 was not reached: the bound is \d"):
        rb.train(example("homogeneous", tolerance=1e-9, max_dimension=3))


def test_a_part_that_interpolation_never_sees_leaves_no_bound():
    region = {"absorption": 1, "source": "1 + where(abs(mu - 1.37) < 1e-9, 10*x, 0)"}
    with pytest.warns(rb.RbrteWarning, match="source is interpolated"):
        model = rb.train(slab(region, parameters={"mu": [1, 2]}, training={"points": 5}))
        assert np.isnan(model.predict(1.37).error_bound)


def test_a_training_that_ends_with_a_large_bound_says_so():
    stated = slab({"scattering": "1e6 * mu", "source": 1}, parameters={"mu": [1, 2]})
    with pytest.warns(rb.RbrteWarning, match="the model may be poor"):
        rb.train(stated)
