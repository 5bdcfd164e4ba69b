"""Tables of full solves."""

import json
from pathlib import Path

import numpy as np
import pytest

import rbrte_mpi as rb

from support.commands import rbrte, refusal, run
from support.problems import room, square


def test_a_failed_row_is_reported_and_solved_on_resuming():
    with pytest.warns(rb.RbrteWarning, match="row 2 failed"):
        rows = rb.solve_many("homogeneous", [[1, 5], [-1, 5], [2, 6]], output="out.csv")
    norms = np.genfromtxt("out.csv", delimiter=",", names=True)["norm"]
    np.testing.assert_array_equal(norms, [rows[0]["norm"], np.nan, rows[2]["norm"]])
    assert "negative" in rows[1]["error"]

    mended = [[1, 5], [1.5, 5], [2, 6]]
    with pytest.raises(rb.InputError, match=r"holds 2 finished row\(s\)"):
        rb.solve_many("homogeneous", mended, output="out.csv")
    again = rb.solve_many("homogeneous", mended, output="out.csv", resume=True)
    assert [again[0], again[2]] == [rows[0], rows[2]] and "error" not in again[1]
    assert not Path("out.csv.checkpoint").exists()


@pytest.mark.slow
def test_a_failed_row_loses_no_other_and_is_tried_again():
    Path("in.csv").write_text("mu_a,mu_s\n5,1\n5,-1\n6,2\n")
    command = ["solve", "homogeneous", "--samples", "in.csv", "-o", "out.csv", "--json"]
    finished = run(rbrte(*command, ranks=2), 3)
    rows = json.loads(finished.stdout)["solutions"]
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    assert "row 2 failed" in finished.stderr and "negative" in rows[1]["error"]
    assert np.isnan(table["norm"][1]) and table["norm"][2] == pytest.approx(
        rb.solve("homogeneous", [2, 6]).norm
    )
    assert "holds 2 finished row(s)" in refusal(*command)
    Path("in.csv").write_text("mu_a,mu_s\n5,1\n5,1.5\n6,2\n")
    again = json.loads(run(rbrte(*command, "--resume")).stdout)["solutions"]
    assert [again[0], again[2]] == [rows[0], rows[2]] and not Path("out.csv.checkpoint").exists()


def test_a_killed_table_resumes_but_not_for_another_problem():
    def crash(*_):
        raise KeyboardInterrupt

    points = [[1, 1], [2, 2], [3, 3]]
    with pytest.raises(KeyboardInterrupt):
        rb.solve_many(room(), points, output="out.h5", progress=crash)
    with open("out.h5.checkpoint", "a") as journal:
        journal.write('0000 {"cut short')
    with pytest.raises(rb.InputError, match=r"cannot resume, as the problem.* has changed"):
        rb.solve_many(rb.load_problem(room(), {"mesh.nx": 5}), points, output="out.h5", resume=True)
    lines = []
    rows = rb.solve_many(
        room(), points, output="out.h5", resume=True, progress=lambda *x: lines.append(x[2])
    )
    assert lines[0] == "row 2 of 3"
    assert [row["outputs"] for row in rows] == [
        pytest.approx(rb.solve(room(), x).outputs) for x in points
    ]


def test_earlier_rows_spare_sweeps_and_leave_no_trace():
    problem = square({"scattering": "s", "source": "q"}, parameters={"s": [5, 9], "q": [0, 1]})
    points = [*([s, 1] for s in (5, 9, 7, 6, 8, 6.5)), [7, 0], [7, 1e-30]]
    rows, alone = rb.solve_many(problem, points), [rb.solve(problem, x) for x in points]
    assert [x["norm"] for x in rows] == pytest.approx([x.norm for x in alone], rel=1e-10, abs=0)
    assert rows[5]["sweeps"] < alone[5].sweeps
