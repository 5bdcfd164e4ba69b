"""Make small trainings stream their snapshots, as only large ones would."""

from contextlib import contextmanager
from dataclasses import replace

import pytest

from rbrte_mpi.training.memory import TrainingMemory


@contextmanager
def streamed():
    """No columns are kept, and every block is one family of directions."""
    room = TrainingMemory.room

    def no_room(*arguments, **keywords):
        return replace(room(*arguments, **keywords), kept_bytes=0, block_bytes=0)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TrainingMemory, "room", no_room)
        patch.setattr("rbrte_mpi.affine.equations._SUMMING_ROWS", 0)
        patch.setattr("rbrte_mpi.studies.validation._BLOCK_BYTES", 0)
        yield
