"""Fit parameters to measured outputs, by bounded least squares from several starts."""

from typing import Any

import numpy as np
import scipy.optimize
import scipy.stats

from rbrte_mpi.api.model import Model, as_model, number_or_none, trained, warn_if_poor
from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.files.atomic import PICTURE_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.resources import one_blas_thread
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.tables.measurements import Measurements, read_measurements

_SCANNED = 1024  # Points of the box from which the starts are chosen.
_BLIND = 1e-6  # A singular value this far below the largest is the reduced model's own error.


class _Fit:
    """The weighted misfit as a function of the free parameters, scaled to the unit cube."""

    def __init__(self, model: Model, measurements: Measurements) -> None:
        self.box, self._reduced = trained(model).record.box, trained(model).record.reduced
        names, self.values, sigmas = measurements
        self.has_sigmas = sigmas is not None
        self.scales = (
            np.full(len(names), np.abs(self.values).max() or 1) if sigmas is None else sigmas
        )
        self.columns = [self._reduced.output_names.index(name) for name in names]
        self.free = self.box.width > 0
        if not self.free.any():
            raise InputError("every parameter's range has zero width, so there is nothing to fit")

    def points(self, fractions: Floats) -> Floats:
        whole = np.zeros((len(np.atleast_2d(fractions)), len(self.box)))
        whole[:, self.free] = fractions
        return self.box.from_unit(whole)

    def outputs(self, points: Floats) -> Floats:
        return self._reduced.outputs(points, self._reduced.coefficients(points))[:, self.columns]

    def misfits(self, fractions: Floats) -> Floats:
        return (self.outputs(self.points(fractions)) - self.values) / self.scales

    def jacobian(self, fractions: Floats) -> Floats:
        point = self.points(fractions)
        slopes = self._reduced.gradients(point, self._reduced.coefficients(point))[0, self.columns]
        return np.nan_to_num(slopes * self.box.width / self.scales[:, None], posinf=0, neginf=0)[
            :, self.free
        ]

    def starts(self, count: int) -> Floats:
        """The best points of a scan, and as many again spread over the box."""
        scan = self.box.to_unit(self.box.sobol(max(_SCANNED, 2 * count)))[:, self.free]
        best = np.argsort((self.misfits(scan) ** 2).sum(axis=1), kind="stable")
        return np.vstack([scan[best[: count - count // 2]], scan[: count // 2]])

    def descend(self, start: Floats) -> tuple[float, Floats]:
        """The sum of squares at a local minimum, and its place."""
        found = scipy.optimize.least_squares(
            lambda x: self.misfits(x)[0],
            start,
            self.jacobian,
            (0, 1),
            ftol=1e-14,
            xtol=1e-14,
            gtol=None,
            max_nfev=300,
        )
        return 2 * float(found.cost), found.x


def calibrate(
    model: Model | FilePath,
    data: Any,
    *,
    starts: int = 8,
    confirm: bool = False,
    plot: FilePath | None = None,
    comm: Any = None,
) -> dict[str, Any]:
    """Find the parameters, within their ranges, whose outputs best match `data`.

    `data` is a table of output, value and perhaps sigma, or maps outputs to values or to (value,
    sigma). `confirm` adds one full solve at the fit. The result is what `rbrte calibrate --json`
    prints. Collective over `comm`.
    """
    team = Team.of(comm)
    with team.together(), one_blas_thread():
        model = as_model(model)
        warn_if_poor(trained(model).record)
        starts = whole_number(starts, "starts", 1, 10_000)
        if plot is not None:
            team.from_root(lambda: check_output(plot, PICTURE_SUFFIXES))
        measurements = team.from_root(
            lambda: read_measurements(data, trained(model).record.reduced.output_names)
        )
        fit = _Fit(model, measurements)
        with np.errstate(divide="ignore", invalid="ignore"):  # SciPy, at an exact or flat fit.
            found = [fit.descend(start) for start in fit.starts(starts)[team.share(starts)]]
        minima = sorted(
            (m for part in team.gather_objects(found) for m in part), key=lambda m: m[0]
        )
        result = _report(model, fit, measurements, minima)
        if confirm:
            _confirm(model, team, result)
        for note in result["notes"]:
            warn(note)
        if plot is not None and team.rank == 0:
            from rbrte_mpi.pictures.studies import draw_calibration

            draw_calibration(plot, result, model.parameters)
        return result


def _confirm(model: Model, team: Team, result: dict[str, Any]) -> None:
    """Add a full solve's outputs to the result."""
    from rbrte_mpi.api.solving import solve

    solution = solve(model.problem, result["parameters"], comm=team, guess=model)
    full = solution.outputs | {"flux_integral": solution.flux_integral}
    for row in result["measurements"]:
        row["full"] = full[row["output"]]
        if abs(row["full"] - row["fitted"]) > (row["sigma"] or 0.01 * abs(row["full"])):
            result["notes"].append(
                f"the full solve does not confirm '{row['output']}'; train the model further"
            )


def _standard_errors(jacobian: Floats, variance: float) -> tuple[Floats, Floats]:
    """From the linearised fit; and which parameters can change without changing the outputs."""
    count = jacobian.shape[1]
    # Rows of one size, so that a weak signal does not pass for a blind direction.
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(
        jacobian / np.where(lengths > 1e-12 * lengths.max(), lengths, 1)
    )
    rank = int((values > _BLIND * values[0]).sum())
    blind = np.linalg.norm(directions[rank:], axis=0) > 1e-3
    spread = (
        directions[:rank].T @ np.linalg.pinv(jacobian @ directions[:rank].T, 0)
        if rank
        else np.zeros((count, 1))
    )
    return np.where(blind, np.nan, variance**0.5 * np.linalg.norm(spread, axis=1)), blind


def _report(
    model: Model, fit: _Fit, measurements: Measurements, minima: list[tuple[float, Floats]]
) -> dict[str, Any]:
    (names, values, sigmas), (chi_square, best) = measurements, minima[0]
    box, point = fit.box, fit.points(best)[0]
    freedom = len(values) - len(best)
    variance = 1.0 if fit.has_sigmas else chi_square / freedom if freedom > 0 else np.nan
    spread, blind = _standard_errors(fit.jacobian(best), variance)
    errors = np.zeros(len(box))
    errors[fit.free] = spread * box.width[fit.free]
    free_names = np.array(box.names)[fit.free]
    undetermined = free_names[np.logical_or(blind, spread > 1)].tolist()

    notes = []
    if undetermined:
        what = (
            f"tell {' and '.join(undetermined)} apart"
            if len(undetermined) > 1
            else f"determine {undetermined[0]}"
        )
        notes.append(f"the data cannot {what}: other values fit as well. Measure more outputs.")
    rivals = [
        x
        for cost, x in minima
        if cost <= chi_square + (variance if variance > 0 else 0) + 1e-14
        and (np.abs(x - best) > 1e-3 + 3 * np.nan_to_num(spread)).any()
    ]
    if rivals and not undetermined:
        other = box.describe(fit.points(rivals[0])[0])
        notes.append(f"the data cannot tell this fit from another, at {other}")
    if np.isnan(variance):
        notes.append("standard errors need a sigma column, or more measurements than parameters")
    notes += [
        f"{name} is at an end of its range, so the best fit may lie outside it"
        for name in free_names[np.minimum(best, 1 - best) < 1e-6]
    ]
    if fit.has_sigmas and scipy.stats.chi2.sf(chi_square, max(freedom, 1)) < 1e-3:
        notes.append(f"the fit is poor: χ² is {chi_square:.3g} with {freedom} degrees of freedom")

    fitted = fit.outputs(point[None])[0]
    rows = zip(
        names,
        values.tolist(),
        [None] * len(names) if sigmas is None else sigmas.tolist(),
        fitted.tolist(),
        strict=True,
    )
    return {
        "parameters": box.named(point),
        "standard_errors": {
            name: number_or_none(error) for name, error in box.named(errors).items()
        },
        "identifiable": not undetermined and not rivals,
        "chi_square": chi_square if fit.has_sigmas else None,
        "measurements": [
            dict(zip(("output", "value", "sigma", "fitted"), row, strict=True)) for row in rows
        ],
        "notes": notes,
    }
