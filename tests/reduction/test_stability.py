"""Lanczos and the certificate's constants, against dense eigenvalues and singular values."""

import numpy as np
import pytest

from rbrte_mpi.errors import ConvergenceError, CriticalError
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.offline.lanczos import Metric, largest_eigenvalue

from support.toy_model import LOOSENESS, ToyModel, certification_of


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
    weights = Metric(metric.dot, max(eigenvalues.max(), 1e-9)) if has_metric else None
    value, margin = largest_eigenvalue(
        Communicator(),
        matrix.dot,
        lambda: np.random.default_rng(2).random(40) - 0.4,
        lambda bracket: bracket.margin <= 2e-3 * bracket.value,
        80,
        weights,
    )
    assert value <= exact * (1 + 1e-7)
    assert exact <= (value + margin) * (1 + 1e-5)
    assert margin <= 2e-3 * exact


@pytest.mark.parametrize("steps", range(1, 9))
def test_an_early_stop_does_not_miss_a_lone_eigenvalue_among_very_many(steps):
    """The Ritz value with its residual would, for the first steps."""
    eigenvalues = np.append(np.linspace(0.9, 1, 50_000), 2)
    for seed in range(5):
        bracket = largest_eigenvalue(
            Communicator(),
            eigenvalues.__mul__,
            lambda seed=seed: np.random.default_rng(seed).random(len(eigenvalues)) - 0.5,
            lambda bracket: False,
            steps,
        )
        assert bracket.value <= 2 * (1 + 1e-12) and bracket.upper >= 2 * (1 - 1e-5)
        assert bracket.value < 1.1 or steps > 2
        assert bracket.upper < 2.1 or steps < 6


# A computed constant may be this far above its norm: the looseness, and the safety factor's root.
MOST_RATIO = LOOSENESS * 1.02


@pytest.mark.parametrize("ranges", [None, {"a": [0.2, 9], "s": [0.1, 9]}], ids=["free", "computed"])
def test_the_energy_constants_are_above_the_singular_values(ranges):
    toy = ToyModel(ranges=ranges)
    certification, eigenvalues = certification_of(toy)
    energy = certification.certificate.energy
    assert certification.no_bound_reason == "" and certification.certificate.boxes is None
    assert (len(eigenvalues) == 1) == (ranges is None) == energy.is_pooled
    np.testing.assert_allclose(energy.anchors[0, 1:], np.sqrt(toy.box.lower * toy.box.upper))

    for anchor, (own, constant_part, *varying) in zip(
        energy.anchors, energy.constants, strict=True
    ):
        inverse = np.linalg.inv(np.tensordot(anchor, toy.terms, 1))
        assert 1 < own / np.linalg.norm(inverse, 2) < MOST_RATIO
        assert constant_part == 0
        scaled = [inverse @ square_root(toy.terms[1 + p]) / varying[p] for p in range(2)]
        norms = [
            np.linalg.norm(part, 2)
            for part in ([np.hstack(scaled)] if energy.is_pooled else scaled)
        ]
        assert max(norms) < 1


def test_anchors_keep_the_bound_sharp_down_to_weights_of_zero():
    toy = ToyModel(ranges={"a": [0, 20], "s": [0, 20]})
    certificate = certification_of(toy)[0].certificate
    assert [1, 0, 0] in certificate.energy.anchors.tolist()
    ratios = sharpness(toy, certificate, probes_of(toy))
    assert (ratios >= 1).all() and (ratios < 6).all()


def test_pooled_parts_share_a_constant_and_keep_the_bound(monkeypatch):
    monkeypatch.setattr("rbrte_mpi.reduction.offline.energy_anchors._MOST_SEPARATE_PARTS", 1)
    toy = ToyModel(ranges={"a": [0.25, 16], "s": [1, 9]})
    certification, eigenvalues = certification_of(toy)
    assert certification.certificate.energy.is_pooled
    assert list(eigenvalues)[:2] == ["inverse at 1 2 3", "all at 1 2 3"]
    assert (sharpness(toy, certification.certificate, probes_of(toy)) >= 1).all()


def test_the_box_constants_are_above_the_singular_values():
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
        assert (ratios > 1).all() and (ratios[:3] < MOST_RATIO).all()
        assert constants[-1] <= 0.9
    assert (sharpness(toy, certificate, probes_of(toy)) >= 1).all()


def test_boxes_cover_the_negative_weights_that_the_energy_bound_leaves():
    toy = ToyModel(ranges={"a": [-0.1, 1], "s": [1, 3]})
    certificate = certification_of(toy)[0].certificate
    assert certificate.boxes is not None
    assert (sharpness(toy, certificate, probes_of(toy)) >= 1).all()


def test_too_few_boxes_leave_a_part_of_the_ranges_without_a_bound():
    toy = ToyModel(ranges={"a": [-0.5, 2], "s": [2, 2]}, has_energy_form=False)
    certification, eigenvalues = certification_of(toy, most_boxes=3)
    assert len({key.split(" at ")[1] for key in eigenvalues if "inverse" not in key}) == 3
    lowest, highest = sharpness(toy, certification.certificate, [[-0.5, 2], [2, 2]])
    assert np.isnan(lowest) and highest >= 1


@pytest.mark.parametrize(
    ("has_energy_form", "first_keys"),
    [
        (True, ["inverse at 1 1 1.73205080757"]),
        (False, ["box inverse at 1 1.25 2", "left at 1 1.25 2 0 0.75075 1.001"]),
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
