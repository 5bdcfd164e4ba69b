"""A training history in an HDF5 group, for model files and checkpoints alike."""

from dataclasses import fields

import h5py
import numpy as np

from rbrte_mpi.reduction.history import History, Step
from rbrte_mpi.storage.hdf5 import write_arrays, write_texts

_COLUMNS = [field.name for field in fields(Step)]


def write_history(group: h5py.Group, history: History) -> None:
    # One table: checkpoints write this at every step, and each dataset costs more than its data.
    shapes = {"parameters": history.steps[0].parameters.shape}
    kinds = [(name, int if name == "sweeps" else float, shapes.get(name, ())) for name in _COLUMNS]
    steps = np.array([tuple(getattr(s, name) for name in _COLUMNS) for s in history.steps], kinds)
    write_arrays(group, steps=steps, triangle=history.triangle, skipped=np.array(history.skipped))
    write_texts(group, "eigenvalue_keys", list(history.eigenvalues))
    write_arrays(group, eigenvalues=np.array(list(history.eigenvalues.values())))


def read_history(group: h5py.Group) -> History:
    steps = group["steps"][()]
    columns = [steps[name] if name == "parameters" else steps[name].tolist() for name in _COLUMNS]
    eigenvalues = zip(
        group["eigenvalue_keys"].asstr(), group["eigenvalues"][()].tolist(), strict=True
    )
    return History(
        [Step(*values) for values in zip(*columns, strict=True)],
        group["triangle"][()],
        group["skipped"][()].tolist(),
        {key: (value, residual) for key, (value, residual) in eigenvalues},
    )
