"""Fit parameters to measured outputs, by bounded least squares from several starts."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.optimize
import scipy.stats

from rbrte_mpi.api.extrapolation import require_existing
from rbrte_mpi.api.model import Model, as_model
from rbrte_mpi.api.model_diagnostics import advice_for_unresolved, warn_if_poor, warn_if_stepped
from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats, number_or_none
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.files.atomic import PICTURE_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.parallel.resources import one_blas_thread
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.reduction.tolerance_report import UNRESOLVED
from rbrte_mpi.tables.measurements import Measurements, read_measurements
from rbrte_mpi.tables.points import named_values

_SCANNED = 1024  # Points of the box from which the starts are chosen.
_ONE_SIZE = 100
_HOPELESS = 1e50  # A misfit whose powers would overflow in the descent.
_DEPTH = 100  # How far below its scale an output is still compared by its logarithm.
_BLIND = 1e-6  # A singular value this far below the largest is the reduced model's own error.


def _natural_scales(values: Floats) -> Floats:
    """Without sigmas, values of one size count alike, and values decades apart each by its own."""
    sizes = np.abs(values)
    if sizes.max() > _ONE_SIZE * sizes[sizes > 0].min(initial=np.inf):
        return np.where(sizes > 0, sizes, sizes.max())
    return np.full(len(values), sizes.max() or 1)


class _Fit:
    """The weighted misfit as a function of the free parameters, scaled to the unit cube."""

    def __init__(self, model: Model, measurements: Measurements, fixed: Any) -> None:
        self.box, self._reduced = model._record.box, model._record.reduced
        names, self.values, sigmas = measurements
        self.has_sigmas = sigmas is not None
        self.scales = _natural_scales(self.values) if sigmas is None else sigmas
        self.columns = [self._reduced.output_names.index(name) for name in names]
        given = {} if fixed is None else named_values(fixed, self.box)
        self._known = np.array(list((self.box.named(self.box.centre) | given).values()))
        self.box.warn_outside(self._known[None])
        self.free = (self.box.width > 0) & [name not in given for name in self.box.names]
        if not self.free.any():
            raise InputError(
                "every parameter is fixed or has a range of zero width, so there is nothing to fit"
            )

    def points(self, fractions: Floats) -> Floats:
        whole = np.zeros((len(np.atleast_2d(fractions)), len(self.box)))
        whole[:, self.free] = fractions
        return np.where(self.free, self.box.from_unit(whole, logarithmic=True), self._known)

    def evaluate(self, fractions: Floats) -> Evaluation:
        return Evaluation(self._reduced, self.points(fractions))

    def _scaled(self, found: Evaluation) -> Floats:
        return found.outputs[:, self.columns] / self.scales

    def misfits(self, fractions: Floats, compressed: bool = False) -> Floats:
        """`compressed` compares logarithms, which lead to the fit from decades away."""
        if compressed:
            return np.arcsinh(_DEPTH * self._scaled(self.evaluate(fractions))) - np.arcsinh(
                _DEPTH * self.values / self.scales
            )
        return self._scaled(self.evaluate(fractions)) - self.values / self.scales

    def jacobian(self, fractions: Floats, compressed: bool = False) -> Floats:
        found = self.evaluate(fractions)
        slopes = found.gradients[0, self.columns] * self.box.stretch(self.points(fractions)[0])
        slopes /= self.scales[:, None]
        if compressed:
            slopes *= _DEPTH / np.hypot(1, _DEPTH * self._scaled(found).T)
        return np.nan_to_num(slopes, posinf=0, neginf=0)[:, self.free]

    def starts(self, count: int) -> Floats:
        """The best points of a scan, and as many again spread over the box."""
        scan = self.box.to_unit(self.box.sobol(max(_SCANNED, 2 * count)))[::-1, self.free].clip(
            0, 1
        )
        parts = (scan[batch] for batch in batches(len(scan), self._reduced.batch_size))
        costs = np.concatenate([(self.misfits(part, True) ** 2).sum(axis=1) for part in parts])
        return np.vstack(
            [scan[np.argsort(costs, kind="stable")[: count - count // 2]], scan[: count // 2]]
        )

    def descend(self, start: Floats) -> tuple[float, Floats]:
        """The sum of squares at a local minimum, and its place."""
        is_far = np.abs(self.misfits(start, True)).max() > 1
        for compressed, tolerance in ((True, 1e-4), (False, 1e-14))[not is_far :]:
            sizes = np.append(self.misfits(start, compressed), self.jacobian(start, compressed))
            if not np.abs(sizes).max() < _HOPELESS:
                return np.inf, start
            found = scipy.optimize.least_squares(
                lambda x, compressed: self.misfits(x, compressed)[0],
                start,
                self.jacobian,
                (0, 1),
                ftol=tolerance,
                xtol=tolerance,
                gtol=None,
                max_nfev=300,
                args=(compressed,),
            )
            start = found.x
        return 2 * float(found.cost), found.x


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
        warn_if_poor(model._record)
        warn_if_stepped(model._record)
        starts = whole_number(starts, "starts", 1, 10_000)
        if plot is not None:
            communicator.from_root(lambda: check_output(plot, PICTURE_SUFFIXES))
        measurements = communicator.from_root(
            lambda: read_measurements(data, model._record.reduced.output_names)
        )
        fit = _Fit(model, measurements, fixed)
        with np.errstate(divide="ignore", invalid="ignore"):  # SciPy, at an exact or flat fit.
            found = [fit.descend(start) for start in fit.starts(starts)[communicator.share(starts)]]
        minima = sorted(
            (m for part in communicator.gather_objects(found) for m in part), key=lambda m: m[0]
        )
        if minima[0][0] == np.inf:
            raise InputError(
                f"the model is over {_HOPELESS:g} times the data's values or sigmas away from "
                "them. Check their units."
            )
        # A fixed parameter may lie outside its range.
        require_existing(model._record, fit.points(minima[0][1]))
        result = _report(model, fit, measurements, minima)
        if confirm:
            _confirm(model, communicator, result)
        for note in result["notes"]:
            warn(note)
        if plot is not None and communicator.rank == 0:
            from rbrte_mpi.pictures.studies import draw_calibration

            draw_calibration(plot, result, model.parameters)
        return result


def _confirm(model: Model, communicator: Communicator, result: dict[str, Any]) -> None:
    """Add a full solve's outputs to the result."""
    from rbrte_mpi.api.solving import solve

    solution = solve(model.problem, result["parameters"], comm=communicator, guess=model)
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


def _quoted(names: Sequence[str], chosen: Any) -> str:
    return ", ".join(f"'{name}'" for name in dict.fromkeys(itertools.compress(names, chosen)))


def _report(
    model: Model, fit: _Fit, measurements: Measurements, minima: list[tuple[float, Floats]]
) -> dict[str, Any]:
    (names, values, sigmas), (chi_square, best) = measurements, minima[0]
    box, point = fit.box, fit.points(best)[0]
    freedom = len(values) - len(best)
    variance = 1.0 if fit.has_sigmas else chi_square / freedom if freedom > 0 else np.nan
    spread, blind = _standard_errors(fit.jacobian(best), variance)
    errors = np.zeros(len(box))
    errors[fit.free] = spread * box.stretch(point)[fit.free]
    free_names = np.array(box.names)[fit.free]
    undetermined = free_names[np.logical_or(blind, spread > 1)].tolist()

    notes = []
    if undetermined:
        what = (
            f"tell {' and '.join(undetermined)} apart"
            if len(undetermined) > 1
            else f"determine {undetermined[0]}"
        )
        notes.append(
            f"the data cannot {what}: other values fit as well. Fix those that are known (--fix), "
            f"or measure other outputs."
        )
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
        notes.insert(
            0, f"the fit is poor: χ² is {chi_square:.3g} with {freedom} degrees of freedom"
        )

    found = fit.evaluate(best)
    fitted, margins = found.outputs[0, fit.columns], found.output_margins[0, fit.columns]
    is_noise = margins > np.maximum(UNRESOLVED * np.abs(fitted), 0.1 * fit.scales * fit.has_sigmas)
    if is_noise.any():
        notes.append(
            f"the model cannot resolve {_quoted(names, is_noise)} at the fit, where its error may "
            "be above a tenth of the value, so the fit may be only the model's noise. "
            + advice_for_unresolved(model._record, itertools.compress(names, is_noise))
        )
    elif fit.has_sigmas and (is_coarse := margins > fit.scales).any():
        advice = "Train on with a lower training.output_tolerance."
        if StopReason(model.stopped_by).is_early:
            advice = "Go on with --resume."
        notes.append(
            f"the model's error in {_quoted(names, is_coarse)} may be above its sigma, which the "
            f"standard errors leave out. {advice}"
        )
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
        "identifiable": not (undetermined or rivals or is_noise.any()),
        "chi_square": chi_square if fit.has_sigmas else None,
        "measurements": [
            dict(zip(("output", "value", "sigma", "fitted"), row, strict=True)) for row in rows
        ],
        "notes": notes,
    }
