"""Rules that tie the keys of a problem file to each other."""

import math
import re

from rbrte_mpi.arrays import AXES
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.parser import NAME, RESERVED
from rbrte_mpi.problem.limits import digits_to_tell_apart, is_within, outside_range
from rbrte_mpi.problem.schema import SIDES, ProblemFile

# Columns of the tables that we write, which parameters and outputs must not shadow.
RESULT_COLUMNS = ("norm", "flux_integral", "residual", "error_bound")


def _require(condition: object, key: str, message: str) -> None:
    if not condition:
        raise InputError(f"{key}: {message}")


def check_consistency(file: ProblemFile) -> None:
    _check_parameters(file)
    dimension = _check_mesh(file)
    _check_angles(file, is_slab=dimension == 1)
    lacking = ("a slab has only the sides left and right", "back and front are sides in 3D only")
    for side in SIDES[2 * dimension :]:
        _require(getattr(file.boundary, side) is None, f"boundary.{side}", lacking[dimension - 1])
    taken = {*file.parameters, *RESULT_COLUMNS}
    for index, output in enumerate(file.output):
        key = f"output[{index}]"
        _require(output.name not in taken, f"{key}.name", f"the name '{output.name}' is taken")
        is_plain = "/" not in output.name and output.name.isprintable()
        _require(is_plain, f"{key}.name", "must be printable, and without '/'")
        message = "must be more than dots and blanks, as it names a column and an HDF5 dataset"
        _require(output.name.strip(". "), f"{key}.name", message)
        taken |= {output.name, f"{output.name}_bound"}
        if output.side not in (None, *SIDES[: 2 * dimension]):
            raise InputError(f"{key}.side: {lacking[dimension - 1]}")
    _check_training(file)


def _check_parameters(file: ProblemFile) -> None:
    """Each parameter needs a name that expressions can use, and a range that holds its default."""
    reserved = {*RESERVED, *RESULT_COLUMNS}
    if file.mesh.z:
        reserved |= {"z", "vz"}
    for name, parameter in file.parameters.items():
        key = f"parameters.{name}"
        low, high = parameter.range
        if parameter.scale == "log" and low <= 0:
            raise InputError(f"{key}: a log scale needs a positive range, but it starts at {low:g}")
        if not math.isfinite(high - low):
            raise InputError(f"{key}: the range is too wide for a float")
        if not re.fullmatch(NAME, name):
            raise InputError(f"{key}: use letters, digits and _, and start with a letter")
        if name in reserved:
            raise InputError(f"{key}: the name '{name}' is reserved")
        if not is_within(high, low, math.inf):
            digits = digits_to_tell_apart(low, high)
            raise InputError(
                f"{key}: the range runs backwards, from {low:.{digits}g} to {high:.{digits}g}"
            )
        if parameter.default is not None and not is_within(parameter.default, low, high):
            raise InputError(f"{key}.default: {outside_range(name, parameter.default, low, high)}")


def _check_mesh(file: ProblemFile) -> int:
    """Returns the dimension."""
    _require(file.mesh.y or not file.mesh.z, "mesh.z", "needs mesh.y too")
    for axis, hint in zip(AXES, ("", "2D, or neither for a slab", "3D, or neither"), strict=True):
        breaks, counts = getattr(file.mesh, axis), getattr(file.mesh, f"n{axis}")
        if breaks is None or counts is None:
            _require(breaks is counts, "mesh", f"give both {axis} and n{axis} for {hint}")
            continue
        _require(
            len(counts) in (1, len(breaks) - 1),
            f"mesh.n{axis}",
            f"there are {len(counts)} counts for the {len(breaks) - 1} interval(s) of mesh.{axis}",
        )
    return 1 + bool(file.mesh.y) + bool(file.mesh.z)


def _check_angles(file: ProblemFile, is_slab: bool) -> None:
    angles = file.angles
    if is_slab:
        _require(angles.azimuthal is None, "angles.azimuthal", "a slab has only polar directions")
        _require(angles.polar > 1, "angles.polar", "a slab needs at least 2 directions")
        is_split = angles.rule != "double-gauss" or angles.polar % 2 == 0
        _require(is_split, "angles.polar", "the double-gauss rule needs an even number")
        return
    _require(angles.azimuthal, "angles.azimuthal", "this key is required in 2D and 3D")
    is_flat = bool(file.mesh.z) and angles.polar == 1
    _require(not is_flat, "angles.polar", "3D needs at least 2, or nothing moves along z")
    is_even = (angles.azimuthal or 0) % 2 == 0
    _require(is_even, "angles.azimuthal", f"must be even, but is {angles.azimuthal}")
    _require(angles.rule != "double-gauss", "angles.rule", "double-gauss is for slabs only")


def _check_training(file: ProblemFile) -> None:
    training, count = file.training, len(file.parameters)
    if training.points is not None:
        message = f"there are {len(training.points)} counts for {count} parameter(s)"
        _require(len(training.points) in (1, count), "training.points", message)
    if training.first is not None:
        message = f"there are {len(training.first)} values for {count} parameter(s)"
        _require(len(training.first) == count, "training.first", message)
        for value, (name, parameter) in zip(training.first, file.parameters.items(), strict=True):
            low, high = parameter.range
            message = outside_range(name, value, low, high)
            _require(is_within(value, low, high), "training.first", message)
    has_bound = training.certify or training.tolerance is None
    _require(has_bound, "training.tolerance", "needs the error bound, so certify must be true")
    has_l1 = training.candidates == 1 or training.method.endswith("l1")
    _require(has_l1, "training.candidates", "is for the methods g-l1 and pg-l1 only")
    _require(1 in (training.candidates, training.batch), "training.candidates", "needs batch = 1")
