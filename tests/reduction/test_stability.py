"""Lanczos and the certificate's constants, against dense eigenvalues and singular values."""

import numpy as np
import pytest

from rbrte_mpi.errors import ConvergenceError, CriticalError
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.offline.lanczos import largest_eigenvalue

from support.toy_model import ToyModel, certification_of


def semidefinite(eigenvalues, seed):
    size = len(eigenvalues)
    vectors, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))
    return vectors * eigenvalues @ vectors.T


def square_root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


def sharpness(toy, certificate, points):
    """The bound on ‖A⁻¹‖ over the truth, at each point."""
    thetas = np.array([toy.values(toy.operator_thetas, point) for point in points])
    exact = [np.linalg.norm(np.linalg.inv(toy.matrix(point)), 2) for point in points]
    return certificate.stability(thetas) / exact


def probes_of(toy):
    return np.vstack([toy.box.corners(), toy.box.random(20, 0)])


@pytest.mark.parametrize(
    "eigenvalues",
    [np.linspace(0, 1, 40), 0.5 ** np.arange(40), np.ones(40), np.eye(40)[0], np.zeros(40)],
    ids=["even", "decaying", "all equal", "rank one", "zero"],
)
@pytest.mark.parametrize("has_metric", [False, True])
def test_lanczos_brackets_the_largest_eigenvalue(eigenvalues, has_metric):
    matrix = semidefinite(eigenvalues, 0)
    metric = semidefinite(np.maximum(np.linspace(-1, 2, 40), 0), 1) if has_metric else np.eye(40)
    root = square_root(metric)
    exact = np.linalg.eigvalsh(root @ matrix @ root)[-1]
    start = np.random.default_rng(2).random(40) - 0.4
    value, residual = largest_eigenvalue(
        Communicator(), matrix.dot, start, metric.dot if has_metric else None
    )
    assert value <= exact * (1 + 1e-7)
    assert exact <= (value + residual) * (1 + 1e-7)
    assert residual <= 2e-3 * exact


def test_the_energy_constants_are_just_above_the_singular_values():
    toy = ToyModel()
    certification, _ = certification_of(toy)
    energy = certification.certificate.energy
    assert certification.no_bound_reason == "" and certification.certificate.boxes is None
    np.testing.assert_array_equal(energy.anchors[0], [1, *toy.box.centre])

    inverse = np.linalg.inv(toy.matrix(toy.box.centre))
    products = [inverse, inverse @ square_root(toy.terms[1]), inverse @ square_root(toy.terms[2])]
    own, constant_part, *varying_parts = energy.constants[0]
    ratios = [own, *varying_parts] / np.linalg.norm(products, 2, axis=(1, 2))
    assert constant_part == 0
    assert (ratios > 1).all() and (ratios < 1.02).all()


def test_anchors_keep_the_bound_sharp_down_to_weights_of_zero():
    toy = ToyModel(ranges={"a": [0, 20], "s": [0, 20]})
    certificate = certification_of(toy)[0].certificate
    assert [1, 0, 0] in certificate.energy.anchors.tolist()
    ratios = sharpness(toy, certificate, probes_of(toy))
    assert (ratios >= 1).all() and (ratios < 6).all()


def test_pooled_parts_share_a_constant_and_keep_the_bound(monkeypatch):
    monkeypatch.setattr("rbrte_mpi.reduction.offline.energy_anchors._MOST_SEPARATE_PARTS", 1)
    toy = ToyModel()
    certification, eigenvalues = certification_of(toy)
    assert certification.certificate.energy.is_pooled
    assert list(eigenvalues)[:2] == ["inverse at 1 1.25 2", "all at 1 1.25 2"]
    assert (sharpness(toy, certification.certificate, probes_of(toy)) >= 1).all()


def test_the_box_constants_are_just_above_the_singular_values():
    toy = ToyModel(ranges={"a": [0, 2], "s": [0.2, 3]}, has_energy_form=False)
    certificate = certification_of(toy)[0].certificate
    boxes = certificate.boxes
    assert len(boxes.anchors) > 1
    for anchor, spreads, constants in zip(
        boxes.anchors, boxes.spreads, boxes.constants, strict=True
    ):
        inverse = np.linalg.inv(np.tensordot(anchor, toy.terms, 1))
        root = square_root(np.tensordot(spreads, toy.terms, 1))
        products = [inverse, inverse @ root, root @ inverse, root @ inverse @ root]
        ratios = constants / np.linalg.norm(products, 2, axis=(1, 2))
        assert (ratios > 1).all() and (ratios < 1.02).all()
        assert constants[-1] <= 0.8
    assert (sharpness(toy, certificate, probes_of(toy)) >= 1).all()


def test_boxes_cover_the_negative_weights_that_the_energy_bound_leaves():
    toy = ToyModel(ranges={"a": [-0.1, 1], "s": [1, 3]})
    certificate = certification_of(toy)[0].certificate
    assert certificate.boxes is not None
    assert (sharpness(toy, certificate, probes_of(toy)) >= 1).all()


def test_too_few_boxes_leave_a_part_of_the_ranges_without_a_bound():
    toy = ToyModel(ranges={"a": [-0.5, 2], "s": [2, 2]}, has_energy_form=False)
    certification, eigenvalues = certification_of(toy, most_boxes=3)
    assert sum(key.startswith("gamma") for key in eigenvalues) == 3
    lowest, highest = sharpness(toy, certification.certificate, [[-0.5, 2], [2, 2]])
    assert np.isnan(lowest) and highest >= 1


@pytest.mark.parametrize(
    ("has_energy_form", "first_keys"),
    [
        (True, ["inverse at 1 1.25 2", "1 at 1 1.25 2", "2 at 1 1.25 2"]),
        (False, ["box inverse at 1 1.25 2", "gamma at 1 1.25 2 0 0.75075 1.001"]),
    ],
)
def test_known_eigenvalues_are_found_by_the_keys_that_checkpoints_hold(has_energy_form, first_keys):
    toy = ToyModel(has_energy_form=has_energy_form)
    first, eigenvalues = certification_of(toy)
    assert list(eigenvalues)[: len(first_keys)] == first_keys
    second, computed = certification_of(toy, known=eigenvalues)
    assert not computed
    np.testing.assert_array_equal(
        sharpness(toy, first.certificate, probes_of(toy)),
        sharpness(toy, second.certificate, probes_of(toy)),
    )


def raising(error):
    def inverse(thetas):
        raise error

    return inverse


@pytest.mark.parametrize(
    ("member", "value", "reason"),
    [
        ("no_bound_reason", "it is interpolated", "it is interpolated"),
        ("envelope", lambda spreads: None, "not of a kind for which a bound is known"),
        ("inverse", raising(ConvergenceError("it stalls")), "could not be computed: it stalls"),
    ],
)
def test_the_reason_for_having_no_certificate(member, value, reason):
    toy = ToyModel(has_energy_form=False)
    setattr(toy, member, value)
    certification, _ = certification_of(toy)
    assert certification.certificate is None
    assert certification.no_bound_reason.endswith(reason)


def test_a_critical_anchor_is_an_error_that_names_its_point():
    toy = ToyModel(has_energy_form=False)
    toy.inverse = raising(CriticalError("it is critical"))
    with pytest.raises(CriticalError, match=r"at a=1\.25, s=2: it is critical"):
        certification_of(toy)
