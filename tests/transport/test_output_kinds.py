"""The enumeration of the kinds of output."""

import pytest

import rbrte_mpi as rb
from rbrte_mpi.problem.schema import OutputKind

from support.problems import slab

MEDIUM = {"absorption": 1, "scattering": 1, "nu_fission": 0.1, "source": 1}
PLACES = {"point": {"at": 0.5}, "current": {"plane": {"x": 1}}}


@pytest.mark.parametrize("kind", [kind.value for kind in OutputKind])
def test_every_kind_has_a_value_and_is_stored_as_a_plain_string(kind):
    output = {"name": "o", "kind": kind.upper()} | PLACES.get(kind, {})
    problem = rb.load_problem(slab(MEDIUM, output=[output]))
    assert rb.solve(problem).outputs["o"] > 0
    assert repr(problem.to_dict()["output"][0]["kind"]) == repr(kind)
