"""Each variant of a kernel has its own entry and its own lock in the cache."""

import fcntl
import threading
from pathlib import Path

import numpy as np
import pytest

from rbrte_mpi.compiled import cache


@pytest.fixture(autouse=True)
def folder(monkeypatch, tmp_path):
    empty = tmp_path / "kernels"
    empty.mkdir()
    monkeypatch.setattr(cache, "cache_folder", lambda: empty)
    return empty


def scaling(factors):
    @cache.kernel
    def scale(value):
        return factors[0] * value

    return scale


def compilations(kernel):
    return sum(kernel.stats.cache_misses.values())


def test_each_variant_has_its_own_index_and_is_loaded_again(folder):
    # These arrays print alike.
    variants = [np.array([2.0]), np.array([2.0 + 1e-12])]
    for expected_compilations in (2, 0):
        for factors in variants:
            scale = scaling(factors)
            assert (scale(1), scale(0.5)) == (factors[0], factors[0] / 2)
            assert compilations(scale) == expected_compilations
    assert len(list(folder.rglob("*.nbi"))) == len(list(folder.rglob("*.nbc"))) == 4


def test_only_those_that_need_the_same_variant_wait(folder):
    scaling((2,))(1.0)
    (variant,) = folder.iterdir()
    results = []
    waiter = threading.Thread(target=lambda: results.append(scaling((2,))(1.0)))
    with open(variant / "lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert scaling((2,))(1.0) == 2  # It is compiled already.
        (variant / "done").unlink()
        assert (scaling((3,))(1.0), scaling((2,))(1)) == (3, 2)
        waiter.start()
        waiter.join(0.2)
        assert results == []
    waiter.join()
    assert results == [2] and (variant / "done").exists()


def test_a_variant_whose_folder_cannot_be_made_is_compiled_anyway(folder):
    folder.rmdir()
    folder.touch()
    scale = scaling((2,))
    assert scale(1.0) == 2 and compilations(scale) == 1
    assert not list(Path(__file__).parent.rglob("*.nb[ic]"))
