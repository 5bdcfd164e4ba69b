"""Rules that tie the keys of a problem file to each other."""

import itertools
import math
import re

from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.problem.expressions.parser import NAME, RESERVED
from rbrte_mpi.problem.schema import SIDES, OutputTable, ProblemFile

# Columns of the tables that we write, which parameters and outputs must not shadow.
RESULT_COLUMNS = ("norm", "flux_integral", "residual", "error_bound")

_LONGEST = 1e70
_KEYS_OF_KIND = {"point": ("at",), "leakage": ("side",)}


def _require(condition: object, key: str, message: str) -> None:
    if not condition:
        raise InputError(f"{key}: {message}")


def check_consistency(file: ProblemFile) -> None:
    _check_parameters(file)
    domain = _check_mesh(file)
    _check_angles(file, is_slab=len(domain) == 1)
    for index, region in enumerate(file.region):
        _check_boxes(region.boxes, domain, f"region[{index}].boxes")
    for side in SIDES[2 * len(domain) :]:
        absent = getattr(file.boundary, side) is None
        _require(absent, f"boundary.{side}", "a slab has only the sides left and right")
    taken = {*file.parameters, *RESULT_COLUMNS}
    for index, output in enumerate(file.output):
        key = f"output[{index}]"
        _require(output.name not in taken, f"{key}.name", f"the name '{output.name}' is taken")
        is_plain = "/" not in output.name and output.name.isprintable()
        _require(is_plain, f"{key}.name", "must be printable, and without '/'")
        message = "must be more than dots and blanks, as it names a column and an HDF5 dataset"
        _require(output.name.strip(". "), f"{key}.name", message)
        taken |= {output.name, f"{output.name}_bound"}
        _check_output(file, output, domain, key)
    _check_training(file)


def _check_parameters(file: ProblemFile) -> None:
    for name, parameter in file.parameters.items():
        key, (low, high) = f"parameters.{name}", parameter.range
        _require(parameter.scale != "log" or low > 0, key, "a log scale needs a positive range")
        _require(math.isfinite(high - low), key, "the range is too wide for a float")
        _require(
            re.fullmatch(NAME, name), key, "use letters, digits and _, and start with a letter"
        )
        _require(name not in {*RESERVED, *RESULT_COLUMNS}, key, f"the name '{name}' is reserved")
        _require(low <= high, key, f"the range runs backwards, from {low:g} to {high:g}")


def _check_mesh(file: ProblemFile) -> list[tuple[float, float]]:
    mesh, domain = file.mesh, []
    for axis, breaks, counts in (("x", mesh.x, mesh.nx), ("y", mesh.y, mesh.ny)):
        if breaks is None or counts is None:
            _require(breaks is counts, "mesh", "give both y and ny for 2D, or neither for a slab")
            continue
        increasing = all(a < b for a, b in itertools.pairwise(breaks))
        _require(increasing, f"mesh.{axis}", "the break points must increase")
        _require(
            len(counts) in (1, len(breaks) - 1),
            f"mesh.n{axis}",
            f"there are {len(counts)} counts for the {len(breaks) - 1} interval(s) of mesh.{axis}",
        )
        sizes = [b - a for a, b in itertools.pairwise(breaks)]
        is_moderate = min(sizes) > 1 / _LONGEST and max(sizes) < _LONGEST
        _require(is_moderate, f"mesh.{axis}", "its lengths would overflow; use another unit")
        domain.append((breaks[0], breaks[-1]))
    return domain


def _check_angles(file: ProblemFile, is_slab: bool) -> None:
    angles = file.angles
    if is_slab:
        _require(angles.azimuthal is None, "angles.azimuthal", "a slab has only polar directions")
        _require(angles.polar > 1, "angles.polar", "a slab needs at least 2 directions")
        is_split = angles.rule != "double-gauss" or angles.polar % 2 == 0
        _require(is_split, "angles.polar", "the double-gauss rule needs an even number")
        return
    _require(angles.azimuthal, "angles.azimuthal", "this key is required in 2D")
    is_even = (angles.azimuthal or 0) % 2 == 0
    _require(is_even, "angles.azimuthal", f"must be even, but is {angles.azimuthal}")
    _require(angles.rule != "double-gauss", "angles.rule", "double-gauss is for slabs only")


def _check_inside(values: list[float], limits: tuple[float, float], key: str, what: str) -> None:
    slack = 1e-12 * (limits[1] - limits[0])
    inside = all(limits[0] - slack <= value <= limits[1] + slack for value in values)
    _require(inside, key, f"{what} reaches outside the domain [{limits[0]:g}, {limits[1]:g}]")


def _check_boxes(
    boxes: list[list[float]] | None, domain: list[tuple[float, float]], key: str
) -> None:
    form = "[x0, x1]" if len(domain) == 1 else "[x0, x1, y0, y1]"
    for box in boxes or []:
        _require(len(box) == 2 * len(domain), key, f"the box {box} must have the form {form}")
        for axis, limits in enumerate(domain):
            low, high = box[2 * axis : 2 * axis + 2]
            _require(low < high, key, f"the box {box} is empty; its form is {form}")
            _check_inside([low, high], limits, key, f"in {'xy'[axis]}, the box {box}")


def _check_output(
    file: ProblemFile, output: OutputTable, domain: list[tuple[float, float]], key: str
) -> None:
    allowed = _KEYS_OF_KIND.get(output.kind, ("boxes", "region"))
    for option in ("boxes", "region", "at", "side"):
        fits = option in allowed or getattr(output, option) is None
        _require(fits, f"{key}.{option}", f'does not go with kind = "{output.kind}"')
    _check_boxes(output.boxes, domain, f"{key}.boxes")
    names = [region.name for region in file.region if region.name]
    if output.region is not None and output.region not in names:
        hint = suggestion(output.region, names)
        raise InputError(f"{key}.region: unknown region '{output.region}'; {hint}")
    if output.kind == "point":
        at = output.at or []
        _require(len(at) == len(domain), f"{key}.at", f"give {len(domain)} coordinate(s)")
        for axis, coordinate, limits in zip("xy", at, domain, strict=False):
            _check_inside([coordinate], limits, f"{key}.at", f"in {axis}, the point {at}")
    has_side = output.side in (None, *SIDES[: 2 * len(domain)])
    _require(has_side, f"{key}.side", "a slab has only the sides left and right")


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
            message = f"{name} = {value:g} is outside its range [{low:g}, {high:g}]"
            _require(low <= value <= high, "training.first", message)
    has_bound = training.certify or training.tolerance is None
    _require(has_bound, "training.tolerance", "needs the error bound, so certify must be true")
    has_l1 = training.candidates == 1 or training.method.endswith("l1")
    _require(has_l1, "training.candidates", "is for the methods g-l1 and pg-l1 only")
