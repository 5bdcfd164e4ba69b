"""One output's mean, spread, quantiles and Sobol indices, and how far they can be trusted.

The output f is known on the sets of `sampling.py`: A, B, and the mixed set AB_i of each parameter
i. The mean, the spread and the quantiles come from A and B together. With f scaled to mean 0 and
variance 1, `scipy.stats.sobol_indices` estimates

    the first-order index  S_i = mean(f(B) (f(AB_i) − f(A))),
    the total index        T_i = mean((f(AB_i) − f(A))²) / 2.

S_i is the share of the variance that parameter i causes alone, and T_i adds its interactions. Two
errors can spoil a statistic: the reduced model's, and that of too few samples.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats

from rbrte_mpi.arrays import Floats, number_or_none, row_norms
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.tolerance_report import UNRESOLVED

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)

# Stands in for an infinite error, in units of the largest value. Unlike infinity it can be
# interpolated between, as a quantile does, and its square is still finite.
_HUGE_ERROR = 1e100

# A spread below this share of the largest value is round-off, and its Sobol indices are given as 0.
_ROUND_OFF = 1e-13

# The sampling error is judged from the scatter among so many blocks of the samples. It is a power
# of 2, as the count is, so that each block of the Sobol sequence is evenly spread itself.
_BLOCKS = 8


@dataclass(frozen=True)
class OutputSamples:
    """One output on all sets. Both arrays are (d + 2, count), in the order A, B, AB_1, ..."""

    values: Floats
    errors: Floats  # The model's error bound or estimate for each value.

    @property
    def independent_values(self) -> Floats:
        """Those on A and B, (2 count,), which are a plain sample of the output."""
        return self.values[:2].ravel()

    @property
    def independent_errors(self) -> Floats:
        return self.errors[:2].ravel()


@dataclass(frozen=True)
class Statistics:
    """One output's statistics. The indices are by parameter, and None where they are unknown."""

    mean: float
    std: float
    quantiles: dict[str, float]
    sobol_first: dict[str, float | None]
    sobol_total: dict[str, float | None]
    unresolved: list[str]  # In words, the statistics that may be only the model's noise.

    def to_dict(self) -> dict[str, Any]:
        """The output's entry in `rbrte uq --json`."""
        return {
            "mean": self.mean,
            "std": self.std,
            "quantiles": self.quantiles,
            "sobol_first": self.sobol_first,
            "sobol_total": self.sobol_total,
        }


def statistics_of(samples: OutputSamples, box: ParameterBox) -> Statistics:
    """Estimate an output's statistics, and find those that the model's errors leave open."""
    # Work in units of the largest value, since the squares of tiny values would underflow.
    unit = np.abs(samples.values).max() or 1
    values = samples.independent_values / unit
    errors = np.nan_to_num(samples.independent_errors / unit, posinf=_HUGE_ERROR)
    mean = values.mean()
    spread = values.std(ddof=1)
    quantiles = np.quantile(values, QUANTILES)

    unresolved = []
    if errors.mean() > UNRESOLVED * abs(mean):
        unresolved.append("mean")
    unresolved += _unresolved_quantiles(values, errors, quantiles)

    rms_error = row_norms(errors[None])[0] / len(errors) ** 0.5
    if rms_error > spread:
        unresolved.append("spread (so its Sobol indices are null)")
        first_order = total = np.full(len(box), np.nan)
    elif spread > _ROUND_OFF:
        first_order, total = _sobol_indices((samples.values / unit - mean) / spread)
    else:
        first_order = total = np.zeros(len(box))

    return Statistics(
        mean=float(mean * unit),
        std=float(spread * unit),
        quantiles=dict(zip(map(str, QUANTILES), (quantiles * unit).tolist(), strict=True)),
        sobol_first=_by_parameter(first_order, box),
        sobol_total=_by_parameter(total, box),
        unresolved=unresolved,
    )


def _unresolved_quantiles(values: Floats, errors: Floats, quantiles: Floats) -> list[str]:
    """Name the quantiles of which the errors leave no digit.

    A quantile cannot fall when a value rises. So the true one lies between those of the values
    minus their errors and plus their errors.
    """
    lowest = np.quantile(values - errors, QUANTILES)
    highest = np.quantile(values + errors, QUANTILES)
    largest_shift = np.maximum(np.abs(lowest - quantiles), np.abs(highest - quantiles))
    is_unresolved = largest_shift > UNRESOLVED * np.abs(quantiles)
    return [f"{level:.0%} quantile" for level in np.array(QUANTILES)[is_unresolved]]


def _sobol_indices(standardised: Floats) -> tuple[Floats, Floats]:
    """The first-order and the total indices, each (d,), from values of shape (d + 2, count)."""
    # The output is given twice, as SciPy squeezes away the axes of one output of one parameter.
    twice = np.repeat(standardised[:, None], 2, axis=1)
    indices = scipy.stats.sobol_indices(
        func={"f_A": twice[0], "f_B": twice[1], "f_AB": twice[2:]}, n=standardised.shape[1]
    )
    first_order = np.reshape(indices.first_order, (2, -1))[0]
    total = np.reshape(indices.total_order, (2, -1))[0]
    return first_order, total


def _by_parameter(indices: Floats, box: ParameterBox) -> dict[str, float | None]:
    return {name: number_or_none(index) for name, index in box.named(indices).items()}


def sampling_error(samples: OutputSamples, statistics: Statistics) -> float:
    """The largest standard error among the Sobol indices and the variance, relative to itself.

    Each of these is a mean over the samples. The same mean over each of `_BLOCKS` blocks gives as
    many estimates, and their scatter gives the error. It is 0 where it cannot be judged: with
    fewer than two samples in a block, or without any index.
    """
    count = samples.values.shape[1]
    if count < 2 * _BLOCKS or not any(statistics.sobol_total.values()):
        return 0.0
    standardised = (samples.values - statistics.mean) / statistics.std
    on_a = standardised[0]
    on_b = standardised[1]
    changes = standardised[2:] - on_a
    # One row for the variance, d for the first-order indices, and d for the total ones.
    terms = np.vstack([on_a**2, on_b * changes, changes**2 / 2])
    block_means = terms.reshape(len(terms), _BLOCKS, -1).mean(axis=2)
    return float(block_means.std(axis=1, ddof=1).max() / _BLOCKS**0.5)
