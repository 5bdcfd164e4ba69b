"""The fit of error estimates, on made-up tables of errors and residuals."""

import numpy as np
import pytest

from rbrte_mpi.reduction.online.estimator import (
    Estimator,
    OutputFactors,
    field_factor,
    output_factors,
)

POINTS = 32
# Both span decades, in unrelated orders, so that the three summands of an estimate differ.
INDICATORS = np.geomspace(1e-12, 1e-4, POINTS)[:, None]
SIZES = np.random.default_rng(0).permutation(np.geomspace(1e-2, 1, POINTS))[:, None]


def fit(errors, term_error, indicators=INDICATORS, sizes=SIZES):
    """The factors, and their estimates at the points of the fit."""
    factors = OutputFactors(*output_factors(errors, indicators, sizes, term_error))
    return factors, factors.slope * indicators + factors.relative * sizes + factors.absolute


def test_the_fields_factor_is_four_times_the_worst_ratio():
    assert field_factor(np.array([1.0, 6.0, 2.0]), np.array([1.0, 2.0, 4.0])) == 12


def test_points_without_a_ratio_do_not_count_for_the_field():
    errors = np.array([1.0, 0.0, 1.0, np.nan])
    residuals = np.array([2.0, 0.0, 0.0, 1.0])
    assert field_factor(errors, residuals) == 2


def test_a_point_without_an_answer_does_not_spoil_the_others():
    indicators = INDICATORS.copy()
    indicators[3] = np.nan
    factors, _ = fit(2 * INDICATORS, term_error=0, indicators=indicators)
    assert factors.slope == pytest.approx(8)


def test_without_any_answer_there_is_no_estimate_rather_than_zero():
    factors, _ = fit(INDICATORS, term_error=0, indicators=np.full_like(INDICATORS, np.nan))
    assert np.isnan(factors).all()
    assert np.isnan(field_factor(np.ones(3), np.full(3, np.nan)))
    assert field_factor(np.zeros(3), np.zeros(3)) == 0


@pytest.mark.parametrize("term_error", [0, 1e-9, 1e-3])
def test_estimates_cover_the_errors_that_were_seen_four_times(term_error):
    errors, indicators, sizes = 10 ** np.random.default_rng(1).uniform(-9, 0, (3, POINTS, 5))
    _, estimates = fit(errors, term_error, indicators, sizes)
    assert (estimates / errors).min(axis=0) == pytest.approx(4)


def test_errors_that_follow_the_indicator_get_no_floor():
    scatter = np.random.default_rng(2).uniform(1, 3, (POINTS, 1))
    factors, _ = fit(scatter * INDICATORS, term_error=1e-3)
    assert factors.slope == pytest.approx(4 * scatter.max())
    assert factors.relative == 0
    assert factors.absolute == 0


def test_a_floor_that_gains_little_is_not_taken():
    errors = INDICATORS + 0.5 * INDICATORS.min()
    factors, _ = fit(errors, term_error=1e-3)
    assert factors.slope == pytest.approx(4 * 1.5)
    assert factors.relative == 0
    assert factors.absolute == 0


def test_each_output_gets_the_kind_of_floor_that_its_errors_have():
    errors = np.hstack([INDICATORS, INDICATORS + 1e-7 * SIZES, INDICATORS + 1e-7])
    factors, estimates = fit(errors, 1e-6, np.tile(INDICATORS, 3), np.tile(SIZES, 3))
    assert (factors.relative > 0).tolist() == [False, True, False]
    assert (factors.absolute > 0).tolist() == [False, False, True]
    # The floors are tried by half decades, so one of them is within √10 of the true one.
    assert (estimates <= 4 * 10**0.5 * errors).all()


@pytest.mark.parametrize("term_error", [0, 1e-12])
def test_no_floor_is_taken_that_the_terms_error_cannot_explain(term_error):
    errors = INDICATORS + 1e-7
    factors, estimates = fit(errors, term_error)
    assert factors.relative == 0
    assert factors.absolute == 0
    assert (estimates >= errors).all()


def test_an_output_that_is_always_zero_gets_finite_factors():
    zeros = np.zeros((POINTS, 1))
    factors, estimates = fit(zeros, 1e-3, zeros, zeros)
    assert np.isfinite(factors).all()
    assert not estimates.any()


def test_a_truncated_estimator_uses_the_row_of_its_dimension():
    estimator = Estimator(np.array([5.0, 6.0, 7.0]), np.arange(9.0).reshape(3, 3, 1))
    assert estimator.for_field == 7
    assert estimator.truncated(2).for_field == 6
    assert estimator.truncated(2).for_outputs == OutputFactors(slope=3, relative=4, absolute=5)
