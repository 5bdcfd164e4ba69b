"""Saved work without iteration states still gives its snapshots' angular fluxes."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.full_order.fingerprint import training_fingerprint
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.training.checkpoint import Checkpoint
from rbrte_mpi.training.plan import training_points

from support.commands import ROOT

STORED = ROOT / "tests" / "data" / "format-1"


def opened(problem):
    communicator = Communicator()
    fingerprint = training_fingerprint(problem, training_points(problem, communicator))
    checkpoint = Checkpoint(communicator, "model.h5", problem, fingerprint)
    return checkpoint, checkpoint.open(resume=True)


@pytest.mark.parametrize("source", ["model", "checkpoint"])
def test_the_flux_is_that_of_the_snapshot(source):
    if source == "model":
        problem = rb.load_model(shutil.copy(STORED / "certified.h5", "model.h5")).problem
    else:
        shutil.copytree(STORED / "model.h5.checkpoint", "model.h5.checkpoint")
        problem = rb.load_problem("homogeneous", {"mesh.nx": 10})
    checkpoint, history = opened(problem)
    assert not checkpoint.has_states

    with open_transport(problem, Communicator()) as transport:
        expected = transport.solve_for_outputs(history.steps[2].parameters).flux()
        expected = expected.reshape(transport.space.shape)
    for rows in (slice(0, len(expected)), slice(1, 3), slice(2, 2)):
        np.testing.assert_allclose(checkpoint.earlier_flux(2, rows), expected[rows], atol=1e-8)


def test_a_damaged_vector_counts_as_zero():
    shutil.copytree(STORED / "model.h5.checkpoint", "model.h5.checkpoint")
    Path("model.h5.checkpoint/vector-0001-from-0.h5").write_bytes(b"lost")
    checkpoint, _ = opened(rb.load_problem("homogeneous", {"mesh.nx": 10}))
    assert not checkpoint.earlier_flux(0, slice(0, 2)).any()
    assert checkpoint.earlier_flux(1, slice(0, 2)).any()
