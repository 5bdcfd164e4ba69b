"""The convergence table, and what the commands print of the discretisation's error."""

from pathlib import Path

import numpy as np
import pytest
import tomli_w

import rbrte_mpi as rb
from rbrte_mpi.digits import with_error

from support import exact
from support.commands import rbrte, run


def test_each_series_converges_at_its_own_rate():
    stated = exact.with_counts(exact.absorber(4), {"nx": 8}, {"polar": 64, "rule": "double-gauss"})
    result = rb.refine(stated, output="table.png")
    assert Path("table.png").read_bytes().startswith(b"\x89PNG")
    first, *rows = result["rows"]
    assert first["outputs"] == result["outputs"] == rb.solve(stated).outputs
    assert {row["refined"] for row in rows} == {"cells", "degree", "polar"}

    by_cells = [first, *(row for row in rows if row["refined"] == "cells")]
    assert [row["unknowns"] for row in by_cells] == [1024, 2048, 4096, 8192]
    errors = np.abs([row["outputs"]["T"] - exact.through_absorber(4) for row in by_cells])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 8, rtol=0.15)  # Degree 1 has order 3.
    assert by_cells[-1]["changes"]["T"] == pytest.approx(
        errors[0] / first["outputs"]["T"], rel=0.01
    )


@pytest.mark.parametrize(
    "keys", [{"accuracy": 0.01}, {"mesh": {"x": [0, "t"], "nx": 2}, "angles": {"polar": 2}}]
)
def test_the_written_problem_has_the_chosen_counts(keys):
    stated = (
        exact.absorber("t")
        | {"parameters": {"t": [5, 9]}, "training": {"max_dimension": 60}}
        | keys
    )
    rb.refine(stated, [8], output="counted.toml")
    written = rb.load_problem("counted.toml")
    assert not written.needs_choice
    assert written.file.training.max_output_dimension == 60
    assert rb.solve(written, [8]).outputs["T"] == pytest.approx(exact.through_absorber(8), rel=0.01)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.220835774e-11, 9.6e-13, "1.221e-11 ± 9.6e-13"),
        (0.5, 0.002, "0.5000 ± 0.002"),
        (1234.5, 400, "1.23e+03 ± 4e+02"),
        (8.05e-9, 7.7e-6, "8e-09 ± 7.7e-06"),
        (0.0, 0.0, "0 ± 0"),
        (1.220835774e-11, None, "1.220835774e-11"),
    ],
)
def test_only_the_digits_that_mean_something(value, error, text):
    assert with_error(value, error) == text


def test_the_commands():
    stated = exact.with_counts(
        exact.absorber(40), {"nx": 27}, {"polar": 16, "rule": "double-gauss"}
    )
    Path("wall.toml").write_text(tomli_w.dumps(stated))
    estimated = run(rbrte("solve", "wall.toml"))
    assert "4e-20 ± 2.4e-19" in estimated.stdout and "'T' may be off" in estimated.stderr
    plain = run(rbrte("solve", "wall.toml", "--no-estimate"))
    assert "3.8019" in plain.stdout and "±" not in plain.stdout and not plain.stderr
    refined = run(rbrte("refine", "wall.toml", "--set", "accuracy=1e-3"))
    assert "choosing: " in refined.stderr and "1.979" in refined.stdout
