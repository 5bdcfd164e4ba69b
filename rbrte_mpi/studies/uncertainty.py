"""Statistics and Sobol indices of the outputs, by quasi-Monte Carlo."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.stats

from rbrte_mpi.api.extrapolation import require_existing
from rbrte_mpi.api.model import Model, as_model
from rbrte_mpi.api.model_diagnostics import (
    absolute_tolerances,
    advice_for_unresolved,
    is_unresolved,
    warn_if_poor,
    warn_of_each,
)
from rbrte_mpi.api.prediction_tables import Tables
from rbrte_mpi.arguments import named_values, whole_number
from rbrte_mpi.arrays import Floats, number_or_none, row_norms
from rbrte_mpi.errors import InputError, RbrteError, blaming, suggestion
from rbrte_mpi.files.atomic import PICTURE_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import require_memory
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.tolerance_report import UNRESOLVED
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.storage.prediction_file import Columns
from rbrte_mpi.studies.batch import tabulate_on_root

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_BLOCKS, _ROUGH = 8, 0.15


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
        warn_if_poor(model._record)
        box, names = model._record.box, model.output_names or ("flux_integral",)
        count = whole_number(count, "the count", 2, 2**30)
        seed = whole_number(seed, "the seed", 0, 2**128)
        distributions = (
            {} if distributions is None else named_values(distributions, "distributions")
        )
        if plot is not None:
            communicator.from_root(lambda: check_output(plot, PICTURE_SUFFIXES))
        power = (int(count) - 1).bit_length()
        require_memory(
            communicator,
            32.0 * 2**power * (len(box) + 2) * (len(box) + len(names)),
            f"uq with {count:,} samples",
            "Use fewer.",
        )
        first, second = _samples(box, distributions, power, seed)
        mixed = [np.where(np.arange(len(box)) == axis, second, first) for axis in range(len(box))]
        points = np.vstack([first, second, *mixed])
        try:
            require_existing(model._record, points, numbered=False)
        except InputError as error:
            raise InputError(
                f"{error}. The distributions reach that point; use bounded ones, such as truncnorm."
            ) from error
        box.warn_outside(np.vstack([first, second]))

        def outputs(part: Tables) -> Columns:
            part.compute("outputs", "output_margins")
            return {
                (kind, name): part[kind][:, part.reduced.output_names.index(name)]
                for kind in ("outputs", "output_margins")
                for name in names
            }

        columns = tabulate_on_root(communicator, model._record.reduced, points, outputs)
        values, margins = (
            {name: columns[kind, name].reshape(len(box) + 2, -1) for name in names}
            for kind in ("outputs", "output_margins")
        )
        statistics, doubts = communicator.from_root(
            lambda: _summary(model._record, values, margins)
        )
        warn_of_each(list(doubts.values()), advice_for_unresolved(model._record, doubts))
        rough = communicator.from_root(lambda: _roughly_sampled(values, statistics))
        warn_of_each(rough, "Raise the count.")
        if plot is not None and communicator.rank == 0:
            from rbrte_mpi.pictures.studies import draw_uncertainty

            draw_uncertainty(plot, statistics, {name: v[:2].ravel() for name, v in values.items()})
        return {"count": 2**power, "seed": seed, "outputs": statistics}


def _quantile_function(law: Any) -> Any:
    """A number fixes the parameter."""
    with suppress(TypeError, ValueError):
        value = float(law)
        return lambda _: value
    frozen = _distribution(law) if isinstance(law, str) else law
    if (quantile := getattr(frozen, "ppf", None) or getattr(frozen, "icdf", None)) is None:
        raise InputError("expected a frozen SciPy distribution, its text, or a number")
    return quantile


def _distribution(text: str) -> Any:
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    if match is None:
        raise InputError(f"expected a SciPy distribution such as norm(1, 0.1), but got '{text}'")
    known = {n: d for n, d in vars(scipy.stats).items() if isinstance(d, scipy.stats.rv_continuous)}
    if match[1] not in known:
        raise InputError(f"SciPy has no distribution '{match[1]}'; {suggestion(match[1], known)}")
    arguments = [argument.rpartition("=") for argument in match[2].split(",") if argument.strip()]
    numbers = [(key.strip(), parse(value, ()).value) for key, _, value in arguments]
    try:
        return known[match[1]](
            *(v for key, v in numbers if not key), **{key: v for key, v in numbers if key}
        )
    except TypeError as error:
        shapes = f"{known[match[1]].shapes}, " if known[match[1]].shapes else ""
        raise InputError(f"the arguments are {match[1]}({shapes}loc, scale)") from error


def _samples(box: ParameterBox, distributions: Mapping[str, Any], power: int, seed: int) -> Floats:
    """Two independent sets of points, (2, 2**power, d)."""
    fractions = scipy.stats.qmc.Sobol(2 * len(box), bits=52, rng=seed).random_base2(power)
    fractions = fractions.reshape(-1, 2, len(box)).transpose(1, 0, 2)
    points = box.from_unit(fractions)
    for name, distribution in distributions.items():
        if name not in box.names:
            raise InputError(f"unknown parameter '{name}'; {suggestion(name, box.names)}")
        with blaming(f"the distribution of {name}"):
            column = box.names.index(name)
            points[..., column] = _quantile_function(distribution)(fractions[..., column])
            if not np.isfinite(points).all():
                raise InputError("its arguments are not valid")
    return points


def _summary(
    record: ModelRecord, values: Mapping[str, Floats], margins: Mapping[str, Floats]
) -> tuple[dict[str, Any], dict[str, str]]:
    """Each output's statistics, and sentences on those that are only the model's noise."""
    statistics, doubts = {}, {}
    for name, table in values.items():
        if not np.isfinite(table).all():
            raise RbrteError(
                f"the model has no finite '{name}' at some samples; keep them in the trained range"
            )
        statistics[name], noisy = _statistics(table, margins[name][:2].ravel(), record.box)
        least = absolute_tolerances(record).get(name, 0.0)
        count = np.count_nonzero(is_unresolved(table[:2], margins[name][:2], least))
        if count or (noisy and margins[name].max() > least):
            where = f" at {count:,} of {table[:2].size:,} samples" * bool(count)
            what = f": its {', '.join(noisy)} may be only the model's noise" * bool(noisy)
            doubts[name] = f"the model cannot resolve '{name}'{where}{what}"
    return statistics, doubts


def _roughly_sampled(values: Mapping[str, Floats], statistics: Mapping[str, Any]) -> list[str]:
    """Sentences on outputs whose spread comes from a few samples, seen in blocks of the samples."""
    sentences = []
    for name, table in values.items():
        own = statistics[name]
        if table.shape[1] < 2 * _BLOCKS or not any(own["sobol_total"].values()):
            continue
        first, second, *mixed = (table - own["mean"]) / own["std"]
        terms = np.vstack([first**2, second * (mixed - first), (mixed - first) ** 2 / 2])
        means = terms.reshape(len(terms), _BLOCKS, -1).mean(axis=2)
        if (error := means.std(axis=1, ddof=1).max() / _BLOCKS**0.5) > _ROUGH:
            sentences.append(
                f"a few samples decide the spread of '{name}', so its Sobol indices, and its "
                f"variance relatively, are only good to about {error:.1g}"
            )
    return sentences


def _sobol_indices(scaled: Floats) -> Floats:
    """The first-order and the total ones, (2, d)."""
    # Given twice, as SciPy squeezes away the axes of a lone output of a lone parameter.
    runs = np.repeat(scaled[:, None], 2, axis=1)
    indices = scipy.stats.sobol_indices(
        func={"f_A": runs[0], "f_B": runs[1], "f_AB": runs[2:]}, n=scaled.shape[1]
    )
    return np.array([np.reshape(x, (2, -1))[0] for x in (indices.first_order, indices.total_order)])


def _statistics(
    values: Floats, margins: Floats, box: ParameterBox
) -> tuple[dict[str, Any], list[str]]:
    """`values` is (d + 2, count): at the two sets of points, and at their mixtures.

    The second result names the statistics that the `margins` at those two sets leave open.
    """
    unit = np.abs(values).max() or 1  # Squares of tiny values would underflow.
    plain, margins = values[:2].ravel() / unit, np.nan_to_num(margins / unit, posinf=1e100)
    mean, spread, quantiles = plain.mean(), plain.std(ddof=1), np.quantile(plain, QUANTILES)
    shifted = [np.quantile(plain + sign * margins, QUANTILES) for sign in (-1, 1)]
    is_open = np.abs(shifted - quantiles).max(axis=0) > UNRESOLVED * np.abs(quantiles)
    noisy = ["mean"] * bool(margins.mean() > UNRESOLVED * abs(mean))
    noisy += [f"{level:.0%} quantile" for level in np.array(QUANTILES)[is_open]]
    indices = np.zeros((2, len(box)))
    if row_norms(margins[None])[0] / len(margins) ** 0.5 > spread:
        indices[:] = np.nan
        noisy.append("spread (so its Sobol indices are null)")
    elif spread > 1e-13:  # Else the indices would describe round-off.
        indices = _sobol_indices((values / unit - mean) / spread)
    first, total = ({n: number_or_none(x) for n, x in box.named(row).items()} for row in indices)
    return {
        "mean": float(mean * unit),
        "std": float(spread * unit),
        "quantiles": dict(zip(map(str, QUANTILES), (quantiles * unit).tolist(), strict=True)),
        "sobol_first": first,
        "sobol_total": total,
    }, noisy
