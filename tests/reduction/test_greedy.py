from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.offline import variants
from rbrte_mpi.reduction.online.affine_system import AffineSystem, Block
from rbrte_mpi.reduction.online.evaluation import Evaluation

from support.problems import METHODS, box_points, example, picks, room, slab, small, square
from support.reference import GREEDY


def basis_of(model):
    with open_transport(model.problem, Communicator()) as transport:
        snapshots = np.array(list(model._snapshot_fields.scaled_fluxes(transport)))
    return model._record.reduced.space.weights(np.eye(model.dimension)) @ snapshots


@contextmanager
def full_size(model):
    """A function from a point to A(μ) U and b(μ), and the full model."""
    with open_transport(model.problem, Communicator()) as transport:
        full, basis = AffineTransport(transport), basis_of(model)
        images = np.array(
            [[full.primal.apply(q, u) for u in basis] for q in range(len(full.operator_thetas))]
        )
        loads = np.array([full.primal.load(q) for q in range(len(full.load_thetas))])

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


@pytest.mark.parametrize("method", METHODS)
def test_varying_scattering_as_in_the_paper(method):
    model = rb.train(example("varying-scattering", method=method, inner_product="euclidean"))
    history = rb.validate(model, 30)["history"]
    needed = next(row["dimension"] for row in history if row["l2_error"] <= 1e-6)
    assert needed <= 7 if method.startswith("pg") else needed >= 11


def test_the_pg_residual_falls_below_the_square_root_of_round_off():
    model = rb.train("varying-scattering")
    assert model.history[-1]["largest_residual"] < 1e-10


def test_the_variant_residuals_stagnate_where_ours_does_not():
    model = rb.train(example("two-material", spectral_ratio=1e-13))
    reduced, points = model._record.reduced, box_points(model, 40)
    with full_size(model) as (system, _):
        coefficients = reduced.coefficients(points)
        true = np.array(
            [
                np.linalg.norm(a @ c - b)
                for (a, b), c in zip(map(system, points), coefficients, strict=True)
            ]
        )
    assert true.max() < 3e-9
    found = Evaluation(reduced, points)
    for formula in (variants.factorised, variants.orthogonal_components):
        np.testing.assert_allclose(formula(reduced, found), true, atol=1e-12)
    early = reduced.truncated(5)
    coarse = Evaluation(early, points[4:])
    for formula in (variants.difference_of_squares, variants.gram_matrix):
        assert formula(reduced, found).max() > 20 * true.max()
        np.testing.assert_allclose(formula(early, coarse), coarse.residuals, rtol=1e-4)
    solutions = variants.WithoutDataVectors(early).system.solve(*early.thetas(points[4:]))
    np.testing.assert_allclose(solutions[:, 0], coarse.coefficients, atol=1e-9)


@pytest.mark.parametrize("inner_product", ["weighted", "euclidean"])
@pytest.mark.parametrize("method", METHODS)
def test_the_reduced_model_is_the_projection_it_claims_to_be(method, inner_product):
    training = {"method": method, "inner_product": inner_product, "points": 7, "max_dimension": 9}
    training["output_tolerance"] = 0
    model = rb.train(room(training=training, angles={"azimuthal": 4, "polar": 5}))
    basis, point = basis_of(model), [1.3, 2.2]
    with full_size(model) as (system, full):
        tested = (
            np.array([full.weigh(u, 1) for u in basis]) if inner_product == "euclidean" else basis
        )
        np.testing.assert_allclose(tested @ basis.T, np.eye(9), atol=1e-10)
        images, load = system(point)
        exact, last_pick = (
            full.primal.regenerate(x, None, full.primal.solve(x, None, None).state)
            for x in np.array([point, picks(model)[-1]])
        )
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
        reported = rb.validate(model, parameters=point)["history"][m - 1]
        assert reported["l2_error"] == pytest.approx(
            np.linalg.norm(exact - expected @ basis[:m]), rel=1e-6
        )
        matrix = tested[:m] @ images[:, :m] if method.startswith("g") else images[:, :m]
        assert reported["condition"] == pytest.approx(np.linalg.cond(matrix), rel=1e-8)
    before = model.predict(picks(model)[-1], dimension=8).coefficients[0] @ basis[:8]
    assert model.history[-2]["training_error"] == pytest.approx(
        np.linalg.norm(last_pick - before), rel=1e-5
    )


def test_the_factor_is_that_of_the_snapshots_down_to_round_off():
    model = rb.train(example("two-material", spectral_ratio=0))
    with open_transport(model.problem, Communicator()) as transport:
        snapshots = np.transpose(list(model._snapshot_fields.scaled_fluxes(transport)))
    expected = np.abs(np.linalg.qr(snapshots, mode="r"))
    assert model.dimension > 25
    found = model._record.reduced.space.triangle
    np.testing.assert_allclose(found.diagonal(), expected.diagonal(), atol=1e-14 * found[0, 0])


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


def test_certifying_changes_no_pick():
    certified = rb.train(small("lattice", method="g-l1", max_dimension=6))
    model = rb.train(small("lattice", method="g-l1", max_dimension=6, certify=False))
    assert picks(model) == picks(certified)
    assert np.isnan(model.predict([1, 9]).error_bound).all()


def test_the_enhanced_indicator_picks_the_worst_of_its_candidates():
    model = rb.train(
        example("homogeneous", method="pg-l1", candidates=4, points=5, max_dimension=3)
    )
    grid = np.stack(np.meshgrid(np.linspace(1, 2, 5), np.linspace(5, 6, 5)), -1).reshape(-1, 2)
    grid = np.array([point for point in grid.tolist() if point not in picks(model)[:2]])
    triangle = model._record.reduced.space.triangle[:2, :2]
    l1 = np.abs(np.linalg.solve(triangle, model.predict(grid, 2).coefficients.T)).sum(axis=0)
    candidates = grid[np.argsort(-l1)[:4]]
    errors = [
        rb.validate(model, parameters=point)["history"][1]["l2_error"] for point in candidates
    ]
    assert np.argmax(errors) > 0  # Otherwise the plain indicator would pass too.
    assert picks(model)[2] == candidates[np.argmax(errors)].tolist()


def test_the_nuclear_ratio_and_a_chosen_first_parameter():
    model = rb.train(
        example("homogeneous", spectral_norm="nuclear", first=[1.1, 5.9], spectral_ratio=1e-4)
    )
    solutions = [rb.solve("homogeneous", point) for point in picks(model)]
    snapshots = [(x.angular_flux.T * x.directions[:, 2] ** 0.5).ravel() for x in solutions]
    values = np.linalg.svd(snapshots, compute_uv=False)
    assert picks(model)[0] == [1.1, 5.9] and model.stopped_by == "spectral_ratio"
    assert model.history[-1]["spectral_ratio"] == pytest.approx(values[-1] / values.sum(), rel=1e-8)
    assert model.history[-1]["spectral_ratio"] <= 1e-4 < model.history[-2]["spectral_ratio"]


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


@pytest.mark.parametrize("shape", [slab, square])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("source", "dimension"), [("a * b", 1), ("a + b*x", 2), ("a - 2", 1)])
def test_solutions_that_span_few_dimensions(source, dimension, method, shape):
    """The last source is zero at the centre, where training starts."""
    parameters = {"a": [1, 3], "b": [1, 2]}
    region = {"scattering": 20, "source": source}
    model = rb.train(
        shape(region, parameters=parameters, training={"method": method, "spectral_ratio": 0})
    )
    assert (model.dimension, model.stopped_by) == (dimension, "dependent_snapshot")
    assert rb.validate(model, 3)["history"][-1]["relative_error"] < 1e-10


def test_the_l1_indicator_is_not_ended_by_a_multiple_of_a_snapshot():
    stated = slab({"scattering": "s", "source": "q"}, parameters={"s": [1, 1.001], "q": [1, 100]})
    model = rb.train(stated | {"training": {"method": "g-l1", "first": [1.001, 1]}})
    assert model._record.history.skipped
    assert rb.validate(model, 5)["history"][-1]["relative_error"] < 1e-9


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
