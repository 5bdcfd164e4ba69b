"""Share the rows of a table of predictions among ranks."""

from collections.abc import Callable

import numpy as np

from rbrte_mpi.api.extrapolation import check_points
from rbrte_mpi.api.model import Model, trained
from rbrte_mpi.api.prediction_tables import (
    Tables,
    columns_of,
    diagnose_columns,
)
from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.storage.prediction_file import Columns


def tabulate_on_root(
    communicator: Communicator,
    model: Model,
    points: Floats,
    dimension: int | None,
    select: Callable[[Tables], Columns],
) -> Columns:
    """The columns at all `points` on rank 0, in order; other ranks get empty ones. Collective.

    Ranks take whole batches, so a row's digits do not depend on the number of ranks.
    """
    reduced = trained(model).reduced(dimension)
    keys = list(select(Tables(reduced, points[:1])))
    own = batches(len(points), reduced.batch_size)
    own = own[communicator.share(len(own))]
    # Rank 0 has the first rows, so it fills the whole table in place.
    table = np.empty(
        (len(points) if communicator.rank == 0 else sum(b.stop - b.start for b in own), len(keys))
    )
    filled = 0
    for batch in own:
        values = np.column_stack(list(select(Tables(reduced, points[batch], len(points))).values()))
        table[filled : filled + len(values)] = values
        filled += len(values)
    communicator.funnel(table[:filled], table.__setitem__)
    return dict(zip(keys, (table if communicator.rank == 0 else table[:0]).T, strict=True))


def predict_table(
    communicator: Communicator, model: Model, points: Floats, dimension: int | None, gradients: bool
) -> Columns:
    """Every column that `rbrte predict` gives, on rank 0. Collective."""
    check_points(trained(model).record, points)
    columns = tabulate_on_root(
        communicator, model, points, dimension, lambda part: columns_of(part, gradients)
    )
    diagnose_columns(trained(model).record, trained(model).reduced(dimension).dimension, columns)
    return columns
