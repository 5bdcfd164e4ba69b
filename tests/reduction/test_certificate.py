"""The formulas of docs/error-bound.md, against the true ‖A⁻¹‖ of small random matrices.

The constants are exact here, so that no allowance can hide a formula that is too small.
"""

import numpy as np
import pytest

from rbrte_mpi.reduction.online.certificate import (
    BeamBound,
    BoxBound,
    Certificate,
    EnergyBound,
    part_weights,
)

SIZE = 6
PARTS = 3
AT_LEAST = 1 - 1e-10


def norm(matrix):
    return np.linalg.norm(matrix, 2)


def true_factors(terms, thetas):
    return np.array([norm(np.linalg.inv(np.tensordot(row, terms, 1))) for row in thetas])


def root(matrix):
    """Of a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T


def with_constant(values):
    """Rows of θ's, of which the first is 1."""
    return np.insert(np.array(values, dtype=float, ndmin=2), 0, 1, axis=1)


def energy_terms(random):
    """A skew D, which loses nothing, and semidefinite parts of rank 2."""
    skew = random.normal(size=(SIZE, SIZE))
    halves = random.normal(size=(PARTS, SIZE, 2))
    return np.array([skew - skew.T, *(half @ half.T for half in halves)])


def energy_bound(terms, anchors, is_pooled=False):
    """Each term but the first is a part, and its θ is its weight."""
    parts = terms[1:]
    constants = []
    for anchor in anchors:
        inverse = np.linalg.inv(terms[0] + np.tensordot(anchor, parts, 1))
        if is_pooled:
            of_parts = norm(inverse @ root(np.tensordot(anchor, parts, 1))) / np.sqrt(anchor)
        else:
            of_parts = [norm(inverse @ root(part)) for part in parts]
        constants.append([norm(inverse), *of_parts])
    return EnergyBound(
        weights=np.eye(len(terms))[1:],
        coercivity=np.zeros((1, len(parts))),
        anchors=np.array(anchors, dtype=float),
        constants=np.array(constants),
        is_pooled=is_pooled,
    )


@pytest.mark.parametrize("is_pooled", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_energy_bound_holds_over_decades_and_is_exact_at_its_anchors(seed, is_pooled):
    random = np.random.default_rng(seed)
    terms = energy_terms(random)
    anchors = 10 ** random.uniform(-1, 1, (2, PARTS))
    bound = energy_bound(terms, anchors, is_pooled)

    thetas = with_constant(10 ** random.uniform(-3, 3, (100, PARTS)))
    factors = bound.factors(thetas)
    assert np.isfinite(factors).all()
    assert (factors >= AT_LEAST * true_factors(terms, thetas)).all()
    at_anchors = with_constant(anchors)
    assert bound.factors(at_anchors) == pytest.approx(true_factors(terms, at_anchors))


def test_the_energy_bound_is_attained_by_a_scalar_below_its_anchor():
    bound = energy_bound(np.array([[[0.0]], [[1.0]]]), anchors=[[2.0]])
    assert bound.factors(with_constant([[0.01], [0.5]])) == pytest.approx([100, 2])


def test_a_weight_of_zero_needs_an_anchor_there_and_a_negative_one_has_no_bound():
    terms = energy_terms(np.random.default_rng(0))
    thetas = with_constant([[0, 1, 2], [-1e-6, 1, 2]])
    assert np.isinf(energy_bound(terms, [[1, 1, 1]]).factors(thetas)).all()
    at_zero, below_zero = energy_bound(terms, [[0, 1, 1]]).factors(thetas)
    assert true_factors(terms, thetas)[0] <= at_zero < np.inf
    assert below_zero == np.inf


def test_a_weight_that_is_zero_but_for_round_off_is_zero():
    thetas = with_constant([0.1 + 0.2])
    assert 0.3 - thetas[0, 1] < 0
    assert part_weights(np.array([[0.3, -1.0]]), thetas) == 0


def test_coercivity_alone_gives_one_over_the_least_absorption():
    bound = EnergyBound(
        weights=np.eye(3)[1:],
        coercivity=np.array([[1.0, 0.0], [0.0, 2.0]]),
        anchors=np.zeros((0, 2)),
        constants=np.zeros((0, 3)),
    )
    assert bound.factors(with_constant([[4, 1], [1, 4], [0, 1]])).tolist() == [0.5, 1, np.inf]


@pytest.mark.parametrize("seed", range(4))
def test_both_bounds_on_a_one_way_term_hold_and_that_by_losses_is_sharper_when_thick(seed):
    """The last unknown is a beam. Term 1 takes from all unknowns, and passes the beam on."""
    random = np.random.default_rng(seed)
    skew = random.normal(size=(SIZE, SIZE))
    streaming = np.pad(skew - skew.T, (0, 1))
    one_way = np.zeros_like(streaming)
    one_way[:SIZE, SIZE] = random.normal(size=SIZE)
    absorption = np.diag(np.append(np.full(SIZE, 1e-3), 1))
    terms = np.array([streaming, absorption + one_way])
    thetas = with_constant(np.geomspace(1e-2, 1e4, 30)[:, None])

    def coercive(least):
        no_anchors = np.zeros((0, 1)), np.zeros((0, 2))
        return EnergyBound(np.array([[0.0, 1.0]]), np.array([[least]]), *no_anchors)

    def factors(losses):
        # The beam's bound is left as loose as the others', so that the two bounds on N differ.
        beams = BeamBound(coercive(1e-3), np.array([0, norm(one_way)]), losses, np.array([1]))
        return Certificate(coercive(1e-3), beams=beams).stability(thetas)

    by_norm = factors(None)
    by_losses = factors(np.array([[0, norm(one_way)]]))
    assert (by_losses >= AT_LEAST * true_factors(terms, thetas)).all()
    assert (by_losses < by_norm / 10).all()
    # The one-way term matters: the bound for the diagonal blocks alone would fail.
    assert (1 / (1e-3 * thetas[:, 1]) < true_factors(terms, thetas)).any()


def box_bound(terms, anchor, spreads):
    inverse = np.linalg.inv(np.tensordot(anchor, terms, 1))
    left = root(np.tensordot(spreads, [root(term @ term.T) for term in terms], 1))
    right = root(np.tensordot(spreads, [root(term.T @ term) for term in terms], 1))
    norms = map(norm, [inverse, inverse @ left, right @ inverse, right @ inverse @ left])
    return BoxBound(np.array([anchor]), np.array([spreads]), np.array([list(norms)]))


@pytest.mark.parametrize("seed", range(4))
def test_the_box_bound_holds_for_terms_of_any_sign(seed):
    random = np.random.default_rng(seed)
    terms = random.normal(size=(1 + PARTS, SIZE, SIZE))
    terms[0] += 10 * np.eye(SIZE)
    anchor = np.array([1, 0.5, -0.5, 0])
    spreads = np.array([0, 0.1, 0.2, 0.1])
    bound = box_bound(terms, anchor, spreads)

    inside = anchor + spreads * random.uniform(-1, 1, (50, 1 + PARTS))
    assert np.isfinite(bound.factors(inside)).all()
    thetas = np.vstack([inside, anchor + 8 * (inside - anchor)])
    assert (bound.factors(thetas) >= AT_LEAST * true_factors(terms, thetas)).all()
    assert bound.factors(anchor[None]) == pytest.approx(true_factors(terms, [anchor]))


def test_the_box_bound_is_attained_by_a_scalar_and_ends_where_that_is_singular():
    bound = box_bound(np.array([[[1.0]], [[-1.0]]]), anchor=[1, 0], spreads=[0, 0.5])
    factors = bound.factors(with_constant([[0.5], [0.99], [1.001], [3]]))
    assert factors == pytest.approx([2, 100, np.inf, np.inf])


def test_a_certificate_takes_the_least_bound_and_is_nan_where_none_holds():
    terms = np.array([[[1.0]], [[1.0]]])
    energy = energy_bound(terms, anchors=[[4.0]])
    boxes = box_bound(terms, anchor=[1, 0], spreads=[0, 0.5])
    thetas = with_constant([[4], [0], [-0.5], [-2]])
    factors = Certificate(energy, boxes).stability(thetas)
    assert factors == pytest.approx([0.2, 1, 2, np.nan], nan_ok=True)
    assert np.isnan(Certificate().stability(thetas)).all()
