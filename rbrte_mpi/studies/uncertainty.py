"""Propagate the parameters' uncertainty to the outputs, by quasi-Monte Carlo on a reduced model.

`sampling.py` draws the points, and the ranks share the predictions. Rank 0 gathers them, and
`statistics.py` turns each output's values into its statistics and Sobol indices.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.api.extrapolation import require_existing
from rbrte_mpi.api.model import Model, as_model
from rbrte_mpi.api.model_diagnostics import (
    absolute_tolerances,
    advice_for_unresolved,
    is_unresolved,
    warn_if_poor,
)
from rbrte_mpi.api.prediction_tables import Tables
from rbrte_mpi.arguments import named_values, whole_number
from rbrte_mpi.arrays import Floats, number_or_none
from rbrte_mpi.discretization.error_warnings import allowed_errors, how_far
from rbrte_mpi.errors import InputError, RbrteError, warn_of_each
from rbrte_mpi.files.atomic import PICTURE_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import require_memory
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.storage.prediction_file import Columns
from rbrte_mpi.studies.batch import tabulate_on_root
from rbrte_mpi.studies.sampling import independent_sets, with_mixed_sets
from rbrte_mpi.studies.statistics import OutputSamples, Statistics, sampling_error, statistics_of

# The memory for each parameter and each output of each point: a float, and room for three copies.
_BYTES_PER_VALUE = 32.0

# A Sobol index lies in [0, 1], so with a standard error above this it hardly ranks the parameters.
_LARGE_SAMPLING_ERROR = 0.15
# A shift by this share of the standard deviation doubles the chance of passing the 95% quantile.
_NOTABLE_SHARE_OF_SPREAD = 0.35


def uq(
    model: Model | FilePath,
    count: int = 8192,
    seed: int = 0,
    *,
    distributions: Mapping[str, Any] | None = None,
    plot: FilePath | None = None,
    comm: Any = None,
) -> dict[str, Any]:
    """Propagate independent parameters, by default uniform on their ranges' scales, to the outputs.

    `distributions` maps names to frozen SciPy distributions, or to text such as "norm(1, 0.1)".
    `count` is rounded up to a power of 2, and each sample takes d + 2 predictions. The result is
    what `rbrte uq --json` prints. Collective over `comm`.
    """
    communicator = Communicator.of(comm)
    with communicator.failing_together():
        model = as_model(model)
        record = model._record
        warn_if_poor(record)
        names = model.output_names or ("flux_integral",)
        count = whole_number(count, "the count", 2, 2**30)
        seed = whole_number(seed, "the seed", 0, 2**128)
        distributions = (
            {} if distributions is None else named_values(distributions, "distributions")
        )
        if plot is not None:
            communicator.from_root(lambda: check_output(plot, PICTURE_SUFFIXES))

        exponent = (int(count) - 1).bit_length()  # Of the least power of 2 that reaches the count.
        point_count = 2**exponent * (len(record.box) + 2)
        needed = _BYTES_PER_VALUE * point_count * (len(record.box) + len(names))
        require_memory(communicator, needed, f"uq with {count:,} samples", "Use fewer.")

        points = _checked_points(record, distributions, exponent, seed)
        samples = _predict_on_root(communicator, record, points, names)
        statistics = communicator.from_root(lambda: _all_statistics(record, samples))

        unresolved = communicator.from_root(
            lambda: _unresolved_outputs(record, samples, statistics)
        )
        warn_of_each(list(unresolved.values()), advice_for_unresolved(record, unresolved))
        undersampled = communicator.from_root(lambda: _undersampled_outputs(samples, statistics))
        warn_of_each(undersampled, "Raise the count.")

        errors = communicator.from_root(lambda: _discretization_errors(record, points, samples))
        _warn_if_discretization_matters(record, statistics, errors)

        outputs = {
            name: statistics[name].to_dict()
            | {"discretization_error": number_or_none(errors[name])}
            for name in names
        }
        if plot is not None and communicator.rank == 0:
            from rbrte_mpi.pictures.studies import draw_uncertainty

            values = {name: samples[name].independent_values for name in names}
            draw_uncertainty(plot, outputs, values)
        return {"count": 2**exponent, "seed": seed, "outputs": outputs}


def _checked_points(
    record: ModelRecord, distributions: Mapping[str, Any], exponent: int, seed: int
) -> Floats:
    """All sets of points, ((d + 2) 2**exponent, d). The problem must exist at each of them."""
    set_a, set_b = independent_sets(record.box, distributions, exponent, seed)
    points = with_mixed_sets(set_a, set_b)
    try:
        require_existing(record, points, numbered=False)
    except InputError as error:
        raise InputError(
            f"{error}. The distributions reach that point; use bounded ones, such as truncnorm."
        ) from error
    record.box.warn_outside(np.vstack([set_a, set_b]))  # The mixed sets hold no other values.
    return points


def _predict_on_root(
    communicator: Communicator, record: ModelRecord, points: Floats, names: Sequence[str]
) -> dict[str, OutputSamples]:
    """The named outputs at all points on rank 0, and empty arrays on the others. Collective."""

    def select(tables: Tables) -> Columns:
        tables.compute("outputs", "output_bounds_or_estimates")
        columns: dict[tuple[str, ...], Floats] = {}
        for kind in ("outputs", "output_bounds_or_estimates"):
            for name in names:
                columns[kind, name] = tables[kind][:, tables.reduced.output_names.index(name)]
        return columns

    columns = tabulate_on_root(communicator, record.reduced, points, select)
    set_count = len(record.box) + 2
    return {
        name: OutputSamples(
            values=columns["outputs", name].reshape(set_count, -1),
            errors=columns["output_bounds_or_estimates", name].reshape(set_count, -1),
        )
        for name in names
    }


def _all_statistics(
    record: ModelRecord, samples: Mapping[str, OutputSamples]
) -> dict[str, Statistics]:
    statistics = {}
    for name, output in samples.items():
        if not np.isfinite(output.values).all():
            raise RbrteError(
                f"the model has no finite '{name}' at some samples; keep them in the trained range"
            )
        statistics[name] = statistics_of(output, record.box)
    return statistics


def _unresolved_outputs(
    record: ModelRecord, samples: Mapping[str, OutputSamples], statistics: Mapping[str, Statistics]
) -> dict[str, str]:
    """A sentence for each output whose values or statistics may be only the model's noise.

    Errors within an output's absolute tolerance do not count: the user has said they do not matter.
    """
    sentences = {}
    for name, output in samples.items():
        tolerance = absolute_tolerances(record).get(name, 0.0)
        values = output.independent_values
        count = np.count_nonzero(is_unresolved(values, output.independent_errors, tolerance))
        noisy = statistics[name].unresolved
        if not (count or (noisy and output.errors.max() > tolerance)):
            continue
        sentence = f"the model cannot resolve '{name}'"
        if count:
            sentence += f" at {count:,} of {values.size:,} samples"
        if noisy:
            sentence += f": its {', '.join(noisy)} may be only the model's noise"
        sentences[name] = sentence
    return sentences


def _discretization_errors(
    record: ModelRecord, points: Floats, samples: Mapping[str, OutputSamples]
) -> dict[str, float]:
    """The mean of each output's estimated error, which is that of its mean. NaN if not known."""
    if record.accuracy is None:
        return dict.fromkeys(samples, np.nan)
    values = np.column_stack([output.independent_values for output in samples.values()])
    errors = record.accuracy.survey.errors_at(record.box, points[: len(values)], values)
    return dict(zip(samples, errors.mean(axis=0).tolist(), strict=True))


def _warn_if_discretization_matters(
    record: ModelRecord, statistics: Mapping[str, Statistics], errors: Mapping[str, float]
) -> None:
    """It matters where it is large beside an output's mean, or beside its spread."""
    if record.accuracy is None:
        return
    demands = record.accuracy.demands
    allowed = allowed_errors(demands, np.array([statistics[x.name].mean for x in demands]))
    sentences = []
    floors = record.accuracy.survey.floors.max(axis=0)
    for demand, allowed_error, floor in zip(demands, allowed, floors, strict=True):
        mean, spread = statistics[demand.name].mean, statistics[demand.name].std
        error = errors[demand.name]
        notable = max(_NOTABLE_SHARE_OF_SPREAD * spread, demand.absolute_tolerance)
        rivals_spread = spread > 0 and error > notable
        is_round_off = max(abs(mean), error) <= floor
        if is_round_off or not (error > allowed_error or rivals_spread):
            continue
        sentence = (
            f"the discretisation may shift the mean and the quantiles of '{demand.name}' by "
            f"{how_far(error, mean)}"
        )
        if rivals_spread:
            sentence += f", which is {error / spread:.2g} times its standard deviation"
        sentences.append(sentence)
    warn_of_each(sentences, "Train a new model with a smaller accuracy.")


def _undersampled_outputs(
    samples: Mapping[str, OutputSamples], statistics: Mapping[str, Statistics]
) -> list[str]:
    """A sentence for each output whose spread comes from only a few of the samples."""
    sentences = []
    for name, output in samples.items():
        error = sampling_error(output, statistics[name])
        if error > _LARGE_SAMPLING_ERROR:
            sentences.append(
                f"a few samples decide the spread of '{name}', so its Sobol indices, and its "
                f"variance relatively, are only good to about {error:.1g}"
            )
    return sentences
