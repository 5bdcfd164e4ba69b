"""The accuracy that a problem asks of its outputs, relative to the transport equation's own.

An accuracy is *in force* if the problem or an output states one, or if a count is left out. The
discretisation is then ours to choose, and the stated counts are only the least that is used.
"""

from typing import TYPE_CHECKING, NamedTuple

from rbrte_mpi.arrays import AXES

if TYPE_CHECKING:  # A prediction needs `Demand`, and must not wait for pydantic.
    from rbrte_mpi.problem.schema import ProblemFile

DEFAULT_ACCURACY = 0.01
# In a model, this share of an accuracy goes to the reduced basis, and the rest to the
# discretisation. A few more basis vectors cost far less than a finer discretisation does.
SHARE_OF_REDUCTION = 0.25


class Demand(NamedTuple):
    """What is asked of one output. An error within `absolute_tolerance` never matters."""

    name: str
    accuracy: float | None
    absolute_tolerance: float = 0.0


def _lacks_a_count(file: "ProblemFile") -> bool:
    mesh, angles = file.mesh, file.angles
    counts = [getattr(mesh, f"n{axis}") for axis in AXES if getattr(mesh, axis)]
    counts.append(angles.polar)
    if mesh.y:
        counts.append(angles.azimuthal)
    return None in counts


def demands(file: "ProblemFile") -> list[Demand]:
    """One for each output. A problem without outputs is judged by `flux_integral`."""
    default = file.accuracy
    if default is None and _lacks_a_count(file):
        default = DEFAULT_ACCURACY
    if not file.output:
        return [Demand("flux_integral", default)]
    return [
        Demand(output.name, output.accuracy or default, output.absolute_tolerance or 0.0)
        for output in file.output
    ]


def has_accuracy(file: "ProblemFile") -> bool:
    """Whether an accuracy is in force."""
    return any(demand.accuracy is not None for demand in demands(file))


def reduction_tolerances(file: "ProblemFile") -> list[float]:
    """For each stated output, the bound over its value that training aims for."""
    tolerances = []
    for output, demand in zip(file.output, demands(file), strict=False):
        if output.tolerance is not None:
            tolerances.append(output.tolerance)
        elif demand.accuracy is None or file.training.states_output_tolerance:
            tolerances.append(file.training.output_tolerance)
        else:
            tolerances.append(SHARE_OF_REDUCTION * demand.accuracy)
    return tolerances
