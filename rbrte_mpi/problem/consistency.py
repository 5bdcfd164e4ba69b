"""Rules that tie the keys of a problem file to each other.

The schema has checked each key by itself. These rules need no expression to be evaluated.
"""

import math
import re

from rbrte_mpi.arrays import AXES
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.parser import NAME, RESERVED
from rbrte_mpi.problem.limits import digits_to_tell_apart, is_within, outside_range
from rbrte_mpi.problem.schema import AnglesTable, MeshTable, ProblemFile
from rbrte_mpi.sides import Side

# Columns of the tables that we write, which parameters and outputs must not shadow.
RESULT_COLUMNS = ("norm", "flux_integral", "residual", "error_bound")


def check_consistency(file: ProblemFile) -> None:
    """Raise at the first rule that the file breaks."""
    _check_parameters(file)
    _check_mesh(file.mesh)
    dimension = sum(1 for axis in AXES if getattr(file.mesh, axis))
    if dimension == 1:
        _check_slab_angles(file.angles)
    else:
        _check_product_angles(file.angles, dimension)
    for side in Side:
        if getattr(file.boundary, side.key) is not None:
            _require_side(side, dimension, f"boundary.{side.key}")
    _check_outputs(file, dimension)
    _check_training_points(file)
    _check_training_method(file)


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


def _check_mesh(mesh: MeshTable) -> None:
    """Counts need break points. There is one count, or one for each stated interval."""
    if mesh.z and not mesh.y:
        raise InputError("mesh.z: needs mesh.y too")
    if mesh.ny is not None and mesh.y is None:
        raise InputError("mesh: give both y and ny for 2D, or neither for a slab")
    if mesh.nz is not None and mesh.z is None:
        raise InputError("mesh: give both z and nz for 3D, or neither")
    for axis in AXES:
        counts = getattr(mesh, f"n{axis}")
        if counts is None:
            continue
        intervals = len(getattr(mesh, axis)) - 1
        if len(counts) not in (1, intervals):
            raise InputError(
                f"mesh.n{axis}: there are {len(counts)} counts for the {intervals} interval(s) of "
                f"mesh.{axis}"
            )


def _check_slab_angles(angles: AnglesTable) -> None:
    """A slab's directions are cosines to x, and some must go each way."""
    if angles.azimuthal is not None:
        raise InputError("angles.azimuthal: a slab has only polar directions")
    if angles.has_gauss_azimuths:
        raise InputError("angles.azimuthal_rule: a slab has only polar directions")
    if angles.polar is None:
        return
    if angles.polar < 2:
        raise InputError("angles.polar: a slab needs at least 2 directions")
    if angles.rule == "double-gauss" and angles.polar % 2 != 0:
        raise InputError("angles.polar: the double-gauss rule needs an even number")


def _check_product_angles(angles: AnglesTable, dimension: int) -> None:
    """In 2D and 3D the directions are a product of cosines to z and angles about z."""
    if angles.rule == "double-gauss":
        raise InputError("angles.rule: double-gauss is for slabs only")
    if dimension == 3 and angles.polar == 1:  # The one Gauss point is the cosine 0.
        raise InputError("angles.polar: 3D needs at least 2, or nothing moves along z")
    if angles.azimuthal is None:
        return
    if angles.azimuthal % 2 != 0:  # Each direction needs its opposite.
        raise InputError(f"angles.azimuthal: must be even, but is {angles.azimuthal}")
    if angles.has_gauss_azimuths and angles.azimuthal % 4 != 0:
        raise InputError(
            "angles.azimuthal: the gauss rule needs a multiple of 4, for the four quadrants, but "
            f"it is {angles.azimuthal}"
        )


def _require_side(side: Side, dimension: int, key: str) -> None:
    """Raise if a domain of this dimension has no such side."""
    if side.axis < dimension:
        return
    if dimension == 1:
        raise InputError(f"{key}: a slab has only the sides left and right")
    raise InputError(f"{key}: back and front are sides in 3D only")


def _check_outputs(file: ProblemFile, dimension: int) -> None:
    """An output's name must serve as a column beside all others, and as an HDF5 dataset."""
    taken = {*file.parameters, *RESULT_COLUMNS}
    for index, output in enumerate(file.output):
        key = f"output[{index}]"
        name = output.name
        if name in taken:
            raise InputError(f"{key}.name: the name '{name}' is taken")
        if "/" in name or not name.isprintable():
            raise InputError(f"{key}.name: must be printable, and without '/'")
        if not name.strip(". "):
            raise InputError(
                f"{key}.name: must be more than dots and blanks, as it names a column and an HDF5 "
                "dataset"
            )
        taken |= {name, f"{name}_bound"}  # A table of predictions has both columns.
        if output.side is not None:
            _require_side(Side.named(output.side), dimension, f"{key}.side")


def _check_training_points(file: ProblemFile) -> None:
    """The training grid and the first point must fit the parameters."""
    counts = file.training.points
    parameter_count = len(file.parameters)
    if counts is not None and len(counts) not in (1, parameter_count):
        raise InputError(
            f"training.points: there are {len(counts)} counts for {parameter_count} parameter(s)"
        )

    first = file.training.first
    if first is None:
        return
    if len(first) != parameter_count:
        raise InputError(
            f"training.first: there are {len(first)} values for {parameter_count} parameter(s)"
        )
    for value, (name, parameter) in zip(first, file.parameters.items(), strict=True):
        low, high = parameter.range
        if not is_within(value, low, high):
            raise InputError(f"training.first: {outside_range(name, value, low, high)}")


def _check_training_method(file: ProblemFile) -> None:
    """Refuse the settings of training that the chosen method cannot honour."""
    training = file.training
    if training.tolerance is not None and not training.certify:
        raise InputError("training.tolerance: needs the error bound, so certify must be true")
    if training.candidates > 1:
        if not training.method.endswith("l1"):
            raise InputError("training.candidates: is for the methods g-l1 and pg-l1 only")
        if training.batch > 1:
            raise InputError("training.candidates: needs batch = 1")
