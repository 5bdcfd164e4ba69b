"""Training for the field on transport problems. The loop itself is tested in test_field_loop.py."""

import itertools
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.block import Block
from rbrte_mpi.transport.sweep.sweeper import Sweeper

from support import whole_vectors
from support.problems import METHODS, box_points, example, picks, room, slab, square
from support.reference import GREEDY
from support.tiers import quick_first


def snapshots_of(model):
    with open_transport(model.problem, Communicator()) as transport:
        return np.array(
            list(model._snapshot_fields.scaled_fluxes(transport, Sweeper(transport.space)))
        )


def basis_of(model):
    return model._record.reduced.space.weights(np.eye(model.dimension)) @ snapshots_of(model)


@contextmanager
def full_size(model):
    """A function from a point to A(μ) U and b(μ), and the full model."""
    with open_transport(model.problem, Communicator()) as transport:
        full, basis = AffineTransport(transport), basis_of(model)
        images = np.array(
            [
                [whole_vectors.image(full, q, u) for u in basis]
                for q in range(len(full.operator_thetas))
            ]
        )
        loads = whole_vectors.loads(full)

        def system(point):
            operator, load = model._record.reduced.thetas(np.array([point]))
            return np.tensordot(operator[0], images, 1).T, load[0, 0] @ loads

        yield system, full


@pytest.mark.parametrize(("name", "method"), GREEDY)
def test_reference_histories(name, method):
    model = rb.train(example(name, method=method, max_dimension=7))
    points, ratios, residuals = zip(*GREEDY[name, method], strict=True)
    np.testing.assert_allclose(picks(model), points, rtol=1e-12)
    assert [step["spectral_ratio"] for step in model.history] == pytest.approx(ratios, rel=1e-5)
    assert [step["largest_residual"] for step in model.history] == pytest.approx(
        residuals, rel=1e-5
    )
    assert model.stopped_by == "max_dimension"


@pytest.mark.parametrize("method", quick_first(2, ["pg-l1", "g-res", "pg-res", "g-l1"]))
def test_varying_scattering_as_in_the_paper(method):
    model = rb.train(example("varying-scattering", method=method, inner_product="euclidean"))
    history = rb.validate(model, 30)["history"]
    needed = next(row["dimension"] for row in history if row["l2_error"] <= 1e-6)
    assert needed <= 7 if method.startswith("pg") else needed >= 11


def test_the_pg_residual_falls_below_the_square_root_of_round_off():
    model = rb.train(example("varying-scattering", certify=False))
    assert model.history[-1]["largest_residual"] < 1e-10


@pytest.mark.slow
def test_residuals_in_a_thick_medium_are_right_down_to_round_off():
    model = rb.train(example("two-material", spectral_ratio=1e-13))
    points = box_points(model, 40)
    prediction = model.predict(points)
    plain_residuals = []
    with full_size(model) as (system, _):
        for point, coefficients in zip(points, prediction.coefficients, strict=True):
            images, load = system(point)
            plain_residuals.append(np.linalg.norm(images @ coefficients - load))
    assert max(plain_residuals) < 3e-9
    np.testing.assert_allclose(prediction.residual, plain_residuals, atol=1e-12)


@pytest.mark.slow
def test_the_factor_is_that_of_the_snapshots_down_to_round_off():
    model = rb.train(example("two-material", spectral_ratio=0))
    expected = np.abs(np.linalg.qr(snapshots_of(model).T, mode="r"))
    assert model.dimension > 25
    triangle = model._record.reduced.space.triangle
    np.testing.assert_allclose(
        triangle.diagonal(), expected.diagonal(), atol=1e-14 * triangle[0, 0]
    )


PROJECTIONS = [
    ("pg-res", "weighted"),
    ("g-res", "euclidean"),
    ("pg-l1", "euclidean"),
    ("g-l1", "weighted"),
]


@pytest.mark.parametrize(("method", "inner_product"), quick_first(2, PROJECTIONS))
def test_the_reduced_model_is_the_projection_it_claims_to_be(method, inner_product):
    """Against projections of the transport operator's own images of the whole basis vectors."""
    training = {"method": method, "inner_product": inner_product, "points": 7, "max_dimension": 9}
    training["output_tolerance"] = 0
    model = rb.train(room(training=training, angles={"azimuthal": 4, "polar": 5}))
    basis, point = basis_of(model), [1.3, 2.2]
    with full_size(model) as (system, full):
        tested = (
            np.array([full.operator.space.unweighted(u, 1) for u in basis])
            if inner_product == "euclidean"
            else basis
        )
        np.testing.assert_allclose(tested @ basis.T, np.eye(9), atol=1e-10)
        images, load = system(point)
        exact, last_pick = (
            whole_vectors.solution(full, x) for x in np.array([point, picks(model)[-1]])
        )
    validation = rb.validate(model, parameters=point)["history"]
    for m in (1, 4, 9):
        if method.startswith("g"):
            expected = np.linalg.solve(tested[:m] @ images[:, :m], tested[:m] @ load)
        else:
            expected = np.linalg.lstsq(images[:, :m], load, rcond=None)[0]
        prediction = model.predict(point, dimension=m)
        np.testing.assert_allclose(prediction.coefficients[0], expected, atol=1e-11)
        assert prediction.residual[0] == pytest.approx(
            np.linalg.norm(images[:, :m] @ expected - load), rel=1e-8
        )
        assert prediction.norm[0] == pytest.approx(np.linalg.norm(expected @ basis[:m]), rel=1e-11)
        reported = validation[m - 1]
        assert reported["l2_error"] == pytest.approx(
            np.linalg.norm(exact - expected @ basis[:m]), rel=1e-6
        )
        matrix = tested[:m] @ images[:, :m] if method.startswith("g") else images[:, :m]
        assert reported["condition"] == pytest.approx(np.linalg.cond(matrix), rel=1e-8)
    before = model.predict(picks(model)[-1], dimension=8).coefficients[0] @ basis[:8]
    assert model.history[-2]["training_error"] == pytest.approx(
        np.linalg.norm(last_pick - before), rel=1e-5
    )


def test_pg_residuals_never_grow(room_model):
    points = box_points(room_model, 50)
    residuals = np.array([room_model.predict(points, m).residual for m in range(1, 17)])
    assert (np.diff(residuals, axis=0) <= 1e-13).all()


def test_a_snapshot_is_reproduced_with_its_outputs_and_field(room_model):
    for point in picks(room_model)[::5]:
        prediction, solution = room_model.predict(point), rb.solve(room(), point)
        assert {n: v[0] for n, v in prediction.outputs.items()} == pytest.approx(
            solution.outputs, rel=1e-10
        )
        assert prediction.flux_integral[0] == pytest.approx(solution.flux_integral, rel=1e-10)
        np.testing.assert_allclose(prediction.scalar_flux(0), solution.scalar_flux, rtol=1e-9)


def test_a_truncated_model_is_the_model_trained_that_far(room_model):
    shorter = rb.train(room(training={"points": 9, "max_dimension": 5, "output_tolerance": 0}))
    points = box_points(room_model, 5)
    for name in ("coefficients", "residual", "error_bound"):
        np.testing.assert_allclose(
            getattr(room_model.predict(points, 5), name),
            getattr(shorter.predict(points), name),
            rtol=1e-6,
            atol=1e-11,
        )


@pytest.mark.parametrize("rows", [[6], [13], [3, 9, 4]])
def test_the_compiled_solvers_agree_with_lapack(rows):
    random = np.random.default_rng(rows)
    shapes = [((2, 3), (2, count, 6), (2, count)) for count in rows]
    blocks = [Block(*(random.normal(size=shape) for shape in block)) for block in shapes]
    system = AffineSystem(blocks, np.ones(3) if sum(rows) > 6 else None)
    thetas = random.normal(size=(21, 3)), random.normal(size=(21, 1, 2))
    np.testing.assert_allclose(
        system.solve(*thetas, compiled=True), system.solve(*thetas), rtol=1e-9
    )
    arguments = *thetas, random.normal(size=(21, 1, 6))
    np.testing.assert_allclose(
        system.residual_norms(*arguments, True), system.residual_norms(*arguments), rtol=1e-13
    )


@pytest.mark.parametrize("decay", [1, 0.3])
@pytest.mark.parametrize("least", [0.3, 1e-2, 1e-4, 1e-7])
def test_normal_equations_keep_their_digits_far_from_the_centre(least, decay):
    """Y shrinks one direction to `least`. If that direction decays, no single pivot shows it."""
    random = np.random.default_rng(0)
    basis, weak = np.linalg.qr(random.normal(size=(30, 12)))[0], decay ** np.arange(12)
    matrices = np.array([basis, -basis @ np.outer(weak, weak) / (weak @ weak)])
    exact = random.normal(size=12)
    load = (matrices[0] + (1 - least) * matrices[1]) @ exact
    system = AffineSystem([Block(np.eye(2), matrices, load[None])], np.array([1.0, 0.0]))
    found = system.solve(np.array([[1, 1 - least]]), np.ones((1, 1, 1)), compiled=True)
    np.testing.assert_allclose(found[0, 0], exact, rtol=0, atol=2e-14 / least)


def test_a_model_that_is_not_certified_has_no_bound():
    training = {"points": 3, "certify": False}
    region = {"absorption": "a", "source": 1}
    model = rb.train(slab(region, parameters={"a": [1, 2]}, training=training))
    assert np.isnan(model.predict(1.2).error_bound).all()


def test_training_sets_from_a_table_and_from_sobol_samples():
    Path("study").mkdir()
    Path("study/points.csv").write_text("MU_A;mu_s\n5,1;1,9\n5,8;1,2\n5,1;1,9\n")
    Path("study/p.toml").write_text(
        "[parameters]\nmu_s = [1, 2]\nmu_a = [5, 6]\n[mesh]\nx = [0, 1]\nnx = 8\n"
        '[angles]\npolar = 4\n[[region]]\nscattering = "mu_s"\nabsorption = "mu_a"\n'
        'source = 1\n[training]\nfile = "points.csv"\n'
    )
    model = rb.train("study/p.toml")
    assert (
        sorted(picks(model)) == [[1.2, 5.8], [1.5, 5.5], [1.9, 5.1]]
        and model.stopped_by == "training_set"
    )
    sampled = rb.train(example("homogeneous", samples=100))
    assert rb.validate(sampled, 5)["history"][-1]["relative_error"] < 1e-6


SOURCES_WITH_DIMENSIONS = {"a * b": 1, "a + b*x": 2, "a - 2": 1}


@pytest.mark.parametrize(
    ("method", "shape", "source"),
    quick_first(6, itertools.product(METHODS[::-1], [slab, square], SOURCES_WITH_DIMENSIONS)),
)
def test_solutions_that_span_few_dimensions(method, shape, source):
    """The error that real solves leave must not pass for a new direction.

    The last source is zero at the centre, where training starts.
    """
    dimension = SOURCES_WITH_DIMENSIONS[source]
    parameters = {"a": [1, 3], "b": [1, 2]}
    region = {"scattering": 20, "source": source}
    model = rb.train(
        shape(region, parameters=parameters, training={"method": method, "spectral_ratio": 0})
    )
    assert (model.dimension, model.stopped_by) == (dimension, "dependent_snapshot")
    assert rb.validate(model, 3)["history"][-1]["relative_error"] < 1e-10


def test_ranges_of_zero_width():
    one_fixed = rb.train(rb.load_problem("homogeneous", {"parameters.mu_a": [5, 5]}))
    assert rb.validate(one_fixed, 3)["history"][-1]["relative_error"] < 1e-7
    both = rb.train(
        rb.load_problem("homogeneous", {"parameters.mu_a": [5, 5], "parameters.mu_s": [1, 1]})
    )
    assert (both.dimension, both.stopped_by) == (1, "training_set")


def test_a_non_finite_indicator_ends_training():
    """The source has no value at one training point, which the checks of the file do not probe."""
    region = {"absorption": "a", "source": "where(a == 1.3, log(-a), 1)"}
    Path("points.csv").write_text("a\n1.1\n1.3\n1.9\n")
    with pytest.warns(rb.RbrteWarning, match="not finite"):
        model = rb.train(slab(region, parameters={"a": [1, 2]}, training={"file": "points.csv"}))
    assert (model.dimension, model.stopped_by) == (1, "non_finite_indicator")


def test_nothing_to_train_on():
    with pytest.raises(rb.InputError, match="every solution is zero"):
        rb.train(slab({"absorption": "a"}, parameters={"a": [1, 2]}))
    with pytest.raises(rb.InputError, match="without a parameter"):
        rb.train(slab({"source": 1}))
