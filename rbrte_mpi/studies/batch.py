"""Share the rows of a table of predictions among ranks, and collect them on rank 0."""

from collections.abc import Callable

import numpy as np

from rbrte_mpi.api.extrapolation import check_points
from rbrte_mpi.api.prediction_tables import Tables, columns_of, diagnose_columns
from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.storage.prediction_file import Columns


def tabulate_on_root(
    communicator: Communicator,
    reduced: ReducedModel,
    points: Floats,
    select: Callable[[Tables], Columns],
) -> Columns:
    """The columns that `select` takes of the predictions at all the (n, d) `points`. Collective.

    Every rank passes all points. Rank 0 gets all rows in order, and the others get empty columns.
    Ranks take whole batches, so a row's digits do not depend on the number of ranks.
    """
    keys = list(select(Tables(reduced, points[:1])))
    all_batches = batches(len(points), reduced.batch_size)
    own_batches = all_batches[communicator.share(len(all_batches))]
    own_rows = sum(batch.stop - batch.start for batch in own_batches)

    # Rank 0 has the first rows, so it computes them in place in the whole table.
    is_root = communicator.rank == 0
    table = np.empty((len(points) if is_root else own_rows, len(keys)))
    filled = 0
    for batch in own_batches:
        columns = select(Tables(reduced, points[batch], whole_length=len(points)))
        rows = np.column_stack(list(columns.values()))
        table[filled : filled + len(rows)] = rows
        filled += len(rows)

    def receive(place: slice, rows: Floats) -> None:
        table[place] = rows

    communicator.funnel(table[:own_rows], receive)
    result = table if is_root else table[:0]
    return dict(zip(keys, result.T, strict=True))


def predict_table(
    communicator: Communicator,
    record: ModelRecord,
    points: Floats,
    dimension: int | None,
    gradients: bool,
) -> Columns:
    """Every column that `rbrte predict` gives, on rank 0, with its warnings. Collective."""
    check_points(record, points)
    reduced = record.truncated(dimension)
    columns = tabulate_on_root(
        communicator, reduced, points, lambda tables: columns_of(record, tables, gradients)
    )
    diagnose_columns(record, reduced.dimension, columns)
    return columns
