"""Objects and arrays of any size pass between ranks, and a failure to send one ends all ranks."""

import resource
import threading
from contextlib import closing
from functools import partial

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.parallel import communicator as communicator_module
from rbrte_mpi.parallel import pickling
from rbrte_mpi.parallel.partition import batches, offsets
from rbrte_mpi.parallel.team_pool import TeamPool

SHORT_MESSAGE = 7
LONGEST_ENVELOPE = 200


class RecordingComm:
    """An MPI communicator that records the length of every message. Pickles are counted apart."""

    def __init__(self, comm):
        self._comm = comm
        self.lengths = []
        self.pickle_lengths = []

    def __getattr__(self, name):
        def call(*arguments, **keywords):
            if name in ("bcast", "allgather"):
                self.pickle_lengths.append(pickling.pickle_in_parts(arguments[0])[0].size)
            else:
                self.lengths += [x.size for x in arguments if isinstance(x, np.ndarray)]
            return getattr(self._comm, name)(*arguments, **keywords)

        return call


@pytest.fixture
def short_messages(communicator, monkeypatch):
    """The communicator with a tiny limit on messages, which the test must keep to."""
    monkeypatch.setattr(communicator_module, "MESSAGE_LENGTH", SHORT_MESSAGE)
    monkeypatch.setattr(pickling, "SMALLEST_SEPARATE_BYTES", 64)
    recording = RecordingComm(communicator.mpi_comm)
    communicator.mpi_comm = recording
    yield communicator
    assert max(recording.lengths) == SHORT_MESSAGE
    assert max(recording.pickle_lengths, default=0) < LONGEST_ENVELOPE


def mixed_object(seed):
    matrix = np.random.default_rng(seed).normal(size=(9 + seed, 5))
    read_only = matrix.copy()
    read_only.flags.writeable = False
    return {
        "by rows": matrix,
        "by columns": np.asfortranarray(matrix),
        "strided": matrix[::2, 1:],
        "read-only": read_only,
        "integers": np.arange(31, dtype=np.int16),
        "empty": np.zeros((0, 3)),
        "text": "σ" * 500,
    }


def test_an_object_from_any_root_travels_in_pieces(short_messages):
    for root in range(short_messages.size):
        received = short_messages.from_root(partial(mixed_object, short_messages.rank), root)
        np.testing.assert_equal(received, mixed_object(root))
        assert received["by rows"].flags.writeable and received["by rows"].flags.aligned
        # On the root too, as ranks with different layouts could round differently.
        assert received["by columns"].flags.f_contiguous and received["strided"].flags.c_contiguous


def test_gathered_objects_travel_in_pieces(short_messages):
    gathered = short_messages.gather_objects(mixed_object(short_messages.rank))
    np.testing.assert_equal(gathered, [mixed_object(rank) for rank in range(short_messages.size)])


@pytest.mark.parametrize("width", [3, 30])
def test_a_halo_travels_in_pieces(short_messages, width):
    expected = np.arange(1.0, 70).reshape(23, 3)
    own = short_messages.share(23)
    whole = np.zeros((23, 3))
    whole[own] = expected[own]
    short_messages.fill_halo(whole, offsets(23, short_messages.size), width)
    expected[: max(own.start - width, 0)] = 0
    expected[own.stop + width :] = 0
    np.testing.assert_array_equal(whole, expected)


def test_the_results_of_teams_travel_in_pieces(short_messages):
    with closing(TeamPool(short_messages, 2)) as pool:
        results = pool.attempt([partial(mixed_object, seed) for seed in range(3)])
    np.testing.assert_equal(results, [mixed_object(seed) for seed in range(3)])


def test_small_and_large_objects_are_gathered_together_without_a_copy(communicator):
    large = np.arange(2.0**18)
    gathered = communicator.gather_objects(large if communicator.rank == 1 else "small")
    np.testing.assert_array_equal(gathered.pop(1), large)
    assert set(gathered) == {"small"}
    received = communicator.from_root(lambda: {"flux": large})["flux"]
    assert np.shares_memory(received, large) == (communicator.rank == 0)


def test_an_object_that_cannot_be_pickled_ends_all_ranks(communicator):
    last = communicator.size - 1
    with closing(TeamPool(communicator, 2)) as pool:
        for send in (
            lambda: communicator.from_root(threading.Lock, last),
            lambda: communicator.gather_objects(threading.Lock() if communicator.rank else 0),
            lambda: pool.attempt([int, threading.Lock]),
        ):
            with pytest.raises((TypeError, rb.RbrteError), match="cannot pickle"):
                send()
            with (
                pytest.raises((TypeError, rb.RbrteError), match="cannot pickle"),
                communicator.failing_together(),
            ):
                send()
    assert communicator.sum(1.0) == communicator.size


def test_a_failure_on_the_root_ends_all_ranks(communicator):
    def refuse():
        raise rb.InputError("only on the root")

    for send in (communicator.from_root, communicator.array_from_root):
        with pytest.raises(rb.InputError, match="only on the root"):
            send(refuse)
    assert communicator.sum(1.0) == communicator.size


def test_an_error_that_only_the_root_replaces_is_announced_once(communicator):
    with pytest.raises(rb.RbrteError, match="division by zero"), communicator.failing_together():
        try:
            communicator.from_root(lambda: 1 / 0)
        except ZeroDivisionError as error:
            raise rb.InputError(str(error)) from error
    assert communicator.sum(1.0) == communicator.size


def test_a_receiver_without_memory_ends_all_ranks(communicator, monkeypatch):
    def no_memory(*_, **__):
        raise MemoryError("no room here")

    large = np.zeros(2**18)
    for receiver, transfer in (
        (1, lambda: communicator.from_root(lambda: large)),
        (0, lambda: communicator.funnel(large, print)),
    ):
        with (
            pytest.raises((MemoryError, rb.RbrteError), match="no room here"),
            monkeypatch.context() as patch,
            communicator.failing_together(),
        ):
            if communicator.rank == receiver:
                patch.setattr(np, "empty", no_memory)
            transfer()
    assert communicator.sum(1.0) == communicator.size


@pytest.mark.slow
def test_results_above_two_gibibytes(communicator):
    if communicator.size > 2:
        pytest.skip("every rank needs over 4 GB, and two ranks show it")
    count = 2**28 + 1001
    ramp = partial(np.arange, count, dtype=float)

    def is_ramp(values):
        return len(values) == count and all(
            np.array_equal(values[batch], np.arange(batch.start, batch.stop))
            for batch in batches(count, 2**20)
        )

    def peak_bytes():
        return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    peak_before = peak_bytes()
    with closing(TeamPool(communicator, 2)) as pool:
        small, large = pool.attempt([lambda: "small", lambda: {"flux": ramp()}])
    assert small == "small" and is_ramp(large["flux"])
    del large
    large, small = communicator.gather_objects(ramp() if communicator.rank == 0 else "small")
    assert small == "small" and is_ramp(large)
    del large
    assert peak_bytes() - peak_before < 1.2 * 8 * count  # No rank held a second copy.

    # Here the pickle itself is too long for one message.
    data = communicator.from_root(lambda: bytes(8 * count) + b"end")
    assert len(data) == 8 * count + 3 and data.endswith(b"end")
