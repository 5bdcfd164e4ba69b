"""A plain solve loads nothing of what builds a reduced model."""

import pytest

from support.commands import python, run

SOLVES = {
    "function": "import rbrte_mpi as rb; rb.solve('homogeneous').save('out.h5')",
    "command": "runpy.run_module('rbrte_mpi', run_name='__main__')",
}
SCRIPT = """
import contextlib, runpy, sys
sys.argv = ["rbrte", "solve", "homogeneous", "-o", "out.h5"]
with contextlib.suppress(SystemExit):
    {solve}
print("loaded:", *(name for name in sys.modules if name.startswith("rbrte_mpi.")))
"""


@pytest.mark.parametrize("way", SOLVES)
def test_a_plain_solve(way, tmp_path):
    printed = run(python("-c", SCRIPT.format(solve=SOLVES[way]))).stdout
    loaded = set(printed.partition("loaded:")[2].split())
    assert (tmp_path / "out.h5").exists() and "rbrte_mpi.full_order" in loaded
    assert not loaded & {"rbrte_mpi.training", "rbrte_mpi.affine", "rbrte_mpi.reduction.offline"}
