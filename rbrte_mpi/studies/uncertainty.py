"""Statistics and Sobol indices of the outputs, by quasi-Monte Carlo."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.stats

from rbrte_mpi.api.model import Model, as_model, trained, warn_if_poor
from rbrte_mpi.api.prediction import Prediction
from rbrte_mpi.arguments import named_values, whole_number
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, RbrteError, blaming, suggestion
from rbrte_mpi.files.atomic import PICTURE_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.storage.prediction_file import Columns
from rbrte_mpi.studies.batch import tabulate_on_root

QUANTILES = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def uq(
    model: Model | FilePath,
    count: int = 8192,
    seed: int = 0,
    *,
    distributions: Mapping[str, Any] | None = None,
    plot: FilePath | None = None,
    comm: Any = None,
) -> dict[str, Any]:
    """Propagate independent parameters, by default uniform over their ranges, to the outputs.

    `distributions` maps names to frozen SciPy distributions, or to text such as "norm(1, 0.1)".
    `count` is rounded up to a power of 2, and each sample takes d + 2 predictions. The result is
    what `rbrte uq --json` prints. Collective over `comm`.
    """
    team = Team.of(comm)
    with team.together():
        model = as_model(model)
        warn_if_poor(trained(model).record)
        box, names = trained(model).record.box, model.output_names or ("flux_integral",)
        count = whole_number(count, "the count", 2, 2**30)
        seed = whole_number(seed, "the seed", 0, 2**128)
        distributions = (
            {} if distributions is None else named_values(distributions, "distributions")
        )
        if plot is not None:
            team.from_root(lambda: check_output(plot, PICTURE_SUFFIXES))
        power = (int(count) - 1).bit_length()
        require_memory(
            team,
            24.0 * 2**power * (len(box) + 2) * (len(box) + len(names)),
            f"uq with {count:,} samples",
            "Use fewer.",
        )
        first, second = _samples(box, distributions, power, seed)
        box.warn_outside(np.vstack([first, second]))
        mixed = [np.where(np.arange(len(box)) == axis, second, first) for axis in range(len(box))]

        def outputs(part: Prediction) -> Columns:
            found = part.outputs or {"flux_integral": part.flux_integral}
            return {(name,): values for name, values in found.items()}

        with one_blas_thread():
            columns = tabulate_on_root(
                team, model, np.vstack([first, second, *mixed]), None, outputs
            )
        values = {name: columns[name,].reshape(len(box) + 2, -1) for name in names}
        statistics = team.from_root(
            lambda: {name: _statistics(name, v, box) for name, v in values.items()}
        )
        if plot is not None and team.rank == 0:
            from rbrte_mpi.pictures.studies import draw_uncertainty

            draw_uncertainty(plot, statistics, {name: v[:2].ravel() for name, v in values.items()})
        return {"count": 2**power, "seed": seed, "outputs": statistics}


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
            frozen = _distribution(distribution) if isinstance(distribution, str) else distribution
            quantile = getattr(frozen, "ppf", None) or getattr(frozen, "icdf", None)
            if quantile is None:
                raise InputError("expected a frozen SciPy distribution, or its text")
            column = box.names.index(name)
            points[..., column] = quantile(fractions[..., column])
            if not np.isfinite(points).all():
                raise InputError("its arguments are not valid")
    return points


def _statistics(name: str, values: Floats, box: ParameterBox) -> dict[str, Any]:
    """`values` is (d + 2, count): at the two sets of points, and at their mixtures."""
    if not np.isfinite(values).all():
        raise RbrteError(
            f"the model has no finite '{name}' at some samples; keep them in the trained range"
        )
    plain = values[:2].ravel()
    first = total = np.zeros(len(box))
    if plain.std() > 1e-13 * np.abs(plain).max():  # Else the indices would describe round-off.
        scaled = (values - plain.mean()) / plain.std()
        # Given twice, as SciPy squeezes away the axes of a lone output of a lone parameter.
        runs = np.repeat(scaled[:, None], 2, axis=1)
        indices = scipy.stats.sobol_indices(
            func={"f_A": runs[0], "f_B": runs[1], "f_AB": runs[2:]}, n=values.shape[1]
        )
        first, total = (
            np.reshape(index, (2, -1))[0] for index in (indices.first_order, indices.total_order)
        )
    return {
        "mean": float(plain.mean()),
        "std": float(plain.std(ddof=1)),
        "quantiles": dict(
            zip(map(str, QUANTILES), np.quantile(plain, QUANTILES).tolist(), strict=True)
        ),
        "sobol_first": box.named(first),
        "sobol_total": box.named(total),
    }
