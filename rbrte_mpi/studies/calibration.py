"""Fit parameters to measured outputs, by bounded least squares from several starts.

The ranks share the starts, and `fitting.py` descends from each on the reduced model. The lowest
minimum is the fit, and `fit_quality.py` judges it.
"""

from typing import Any

import numpy as np

from rbrte_mpi.api.extrapolation import require_existing
from rbrte_mpi.api.model import Model, as_model
from rbrte_mpi.api.model_diagnostics import warn_if_poor, warn_if_stepped
from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import number_or_none
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.files.atomic import PICTURE_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import one_blas_thread
from rbrte_mpi.studies.fit_quality import FitQuality
from rbrte_mpi.studies.fitting import HOPELESS_MISFIT, Fit, Minimum
from rbrte_mpi.tables.measurements import read_measurements

_MOST_STARTS = 10_000

# A full solve confirms an output that it matches within its sigma, or else within this share.
_CONFIRMED_WITHOUT_SIGMA = 0.01


def calibrate(
    model: Model | FilePath,
    data: Any,
    *,
    starts: int = 8,
    confirm: bool = False,
    plot: FilePath | None = None,
    comm: Any = None,
    fixed: Any = None,
) -> dict[str, Any]:
    """Find the parameters, within their ranges, whose outputs best match `data`.

    `data` is a table of output, value and perhaps sigma, or maps outputs to values or to (value,
    sigma). `fixed` maps parameters that are known to their values. `confirm` adds one full solve at
    the fit. The result is what `rbrte calibrate --json` prints. Collective over `comm`.
    """
    communicator = Communicator.of(comm)
    with communicator.failing_together(), one_blas_thread():
        model = as_model(model)
        record = model._record
        warn_if_poor(record)
        warn_if_stepped(record)
        starts = whole_number(starts, "starts", 1, _MOST_STARTS)
        if plot is not None:
            communicator.from_root(lambda: check_output(plot, PICTURE_SUFFIXES))
        output_names = record.reduced.output_names
        measurements = communicator.from_root(lambda: read_measurements(data, output_names))

        fit = Fit(record, measurements, fixed)
        minima = _find_minima(fit, starts, communicator)
        # A fixed parameter may lie outside its range, where the problem need not exist.
        require_existing(record, fit.points(minima[0].fractions))
        result = _as_result(fit, FitQuality(model, fit, minima))

        if confirm:
            _confirm_by_full_solve(result, model, communicator)
        for note in result["notes"]:
            warn(note)
        if plot is not None and communicator.rank == 0:
            from rbrte_mpi.pictures.studies import draw_calibration

            draw_calibration(plot, result, model.parameters)
        return result


def _find_minima(fit: Fit, start_count: int, communicator: Communicator) -> list[Minimum]:
    """The minimum from each start, the lowest first. Collective."""
    # SciPy divides by zero at an exact fit, and where the misfit is flat.
    with np.errstate(divide="ignore", invalid="ignore"):
        own_starts = fit.starts(start_count)[communicator.share(start_count)]
        own_minima = [fit.descend(start) for start in own_starts]
    minima: list[Minimum] = []
    for minima_of_rank in communicator.gather_objects(own_minima):
        minima.extend(minima_of_rank)
    # Ties keep the order of the starts, which does not depend on the number of ranks.
    minima.sort(key=lambda minimum: minimum.sum_of_squares)
    if minima[0].sum_of_squares == np.inf:
        raise InputError(
            f"the model is over {HOPELESS_MISFIT:g} times the data's values or sigmas away from "
            "them. Check their units."
        )
    return minima


def _as_result(fit: Fit, quality: FitQuality) -> dict[str, Any]:
    """The object that `rbrte calibrate --json` prints."""
    measurements = fit.measurements
    rows = []
    for index, name in enumerate(measurements.outputs):
        sigma = None if measurements.sigmas is None else float(measurements.sigmas[index])
        rows.append(
            {
                "output": name,
                "value": float(measurements.values[index]),
                "sigma": sigma,
                "fitted": float(quality.fitted_outputs[index]),
                "discretization_error": number_or_none(quality.discretization_errors[index]),
            }
        )
    errors = fit.box.named(quality.standard_errors)
    return {
        "parameters": fit.box.named(quality.point),
        "standard_errors": {name: number_or_none(error) for name, error in errors.items()},
        "identifiable": quality.is_identifiable,
        "chi_square": quality.sum_of_squares if fit.has_sigmas else None,
        "measurements": rows,
        "notes": quality.notes(),
    }


def _confirm_by_full_solve(
    result: dict[str, Any], model: Model, communicator: Communicator
) -> None:
    """Add a full solve's outputs to the result, and a note on each that disagrees. Collective."""
    from rbrte_mpi.api.solving import solve  # It loads Numba, which a fit alone does not need.

    solution = solve(
        model.problem, result["parameters"], comm=communicator, guess=model, estimate=False
    )
    full_outputs = solution.outputs | {"flux_integral": solution.flux_integral}
    for row in result["measurements"]:
        row["full"] = full_outputs[row["output"]]
        allowed = row["sigma"] or _CONFIRMED_WITHOUT_SIGMA * abs(row["full"])
        if abs(row["full"] - row["fitted"]) > allowed:
            result["notes"].append(
                f"the full solve does not confirm '{row['output']}'; train the model further"
            )
