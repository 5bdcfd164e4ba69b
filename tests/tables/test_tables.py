"""Tables as people save them."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbrte_mpi as rb
from rbrte_mpi.errors import InputError
from rbrte_mpi.tables.csv_output import write_csv
from rbrte_mpi.tables.measurements import read_measurements
from rbrte_mpi.tables.reading import read_points

NAMES = ("mu_s", "mu_a")
CLEAN = [[1.5, 0.001], [-2, 30]]


def read(text, names=NAMES, encoding="utf-8"):
    Path("table.csv").write_bytes(text.encode(encoding))
    return read_points("table.csv", names).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "mu_s,mu_a\n1.5,0.001\n-2,30",
        "MU_A , Mu_S\r\n0.001, 1.5\r\n30, -2\r\n",
        'run,mu_s,note,mu_a\n1,1.5,"a, b\nc",0.001\n2,-2,,30\n',
        "mu_s;mu_a\n1,5;0,001\n−2;30\n;\n;\n",
        'mu_s,mu_a\n"1,5","1,0e-3"\n-2,30\n',
        "mu_s\tmu_a\n1,5\t1,0E-3\n-2\t30\n",
        "   mu_s    mu_a\n  1.5D0  1.0D-3\n  -2.d0  0.3+002\n",
        "Samples of mu_s and mu_a\n\nmu_s,mu_a\n1.5,.001\n\n-2,30\n",
        "Runs, 2024\nmu_s,mu_a,\n1.5,.001,\n-2,30,\n",
        "# varies mu_s mu_a\nmu_s,mu_a\n1.5,1e-3 # first\n# skipped\n% skipped\n-2,30\n",
        "# mu_a mu_s\n1e-3 1.5\n30 -2\n",
        "#,mu_a,mu_s\n1,1e-3,1.5\n2,30,-2\n",
        ",mu_s,mu_a\n0,1.5,0.001\n1,-2,30\n",
        "sep=;\nmu_s [1/cm];mu_a (1/cm)\n1.5;0.001\n-2;30\n",
        "| mu_s | mu_a |\n|---|---|\n| 1.5 | 0.001 |\n| -2 | 30 |\n",
        "1.5,0.001\n-2,30\n",
    ],
)
def test_forms_of_one_table(text):
    assert read(text) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding):
    assert read("Größen\r\nµ;mu_a\r\n1,5;0,001\r\n-2;30\r\n", ("µ", "mu_a"), encoding) == CLEAN


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("mu_s,mu_a\n1,2\n\n3,\n", "row 4, column 'mu_a': the cell is empty"),
        ("mu_s,mu_a\n1,2\n#N/A,3\n", "row 3, column 'mu_s': '#N/A' is not a finite number"),
        ("mu_s,mu_a\n-,-\n", "row 2, column 'mu_s': '-' is not"),
        ("mu_s,mu_a\n1,nan\n", "row 2, column 'mu_a': 'nan' is not"),
        ("mu_s,mu_a\n1,1e999\n", "row 2, column 'mu_a'"),
        ("mu_s,mu_a\n1,1_0\n", "row 2, column 'mu_a'"),
        ("mu_s,mu_a\n1,5,2,5\n", "row 2 has 4 columns.*decimal comma"),
        ("mu_s;mu_a\n1,5;2.5\n", "row 2, column 'mu_s'.*one decimal mark"),
        ("mu_s\tmu_a\n1,500\t2\n", "row 2, column 'mu_s'.*decimals or thousands"),
        ("id mu_s mu_a note\n1 2 3\n", "row 2 has 3 columns"),
        ("mu_s,mu_a,mu_s\n1,2,3\n", "row 1: columns 1 and 3 are both 'mu_s'"),
        ("Title\nmu_s,mu_abs\n1,2\n", "row 2: there is no column 'mu_a'; did you mean 'mu_abs'"),
        ("1,2,3\n", "row 1: add a header"),
        ('mu_s,mu_a\n"1,2\n', "row 2: a quotation mark is never closed"),
        ("mu_s,mu_a\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_what_is_ambiguous_or_missing_is_named(text, message):
    with pytest.raises(rb.InputError, match=f"^table.csv: .*{message}"):
        read(text)


def test_a_fault_far_down_keeps_its_row():
    with pytest.raises(rb.InputError, match="row 20002, column 'mu_a'"):
        read("mu_s,mu_a\n" + "1,2\n" * 20_000 + "1,x\n")


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1),
    st.permutations(["mu_s", "mu_a", "run"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("  ", "."), ("\t", ",")]),
    st.sampled_from(["e", "E", "D"]),
    st.sampled_from(["", "A title\n", "# mu_s, then mu_a\n\n"]),
    st.sampled_from(["\n", "\r\n", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_way_of_saving_gives_the_same_numbers(rows, order, marks, e, top, line_end, encoding):
    lines = [[name.upper() for name in order]]
    for row in rows:
        cells = [f"{x:.17e}".replace("e", e).replace(".", marks[1]) for x in row]
        lines.append([dict(zip(NAMES, cells, strict=True)).get(name, "é") for name in order])
    text = top + line_end.join(marks[0].join(line) for line in lines)
    assert read(text, encoding=encoding) == [list(row) for row in rows]


@given(st.lists(st.sampled_from([*NAMES, *'12.,;e-\t \n\n"#|', "1.5", "mu_s,mu_a\n"])))
def test_any_text_is_read_or_refused_cleanly(pieces):
    try:
        rows = read("".join(pieces))
    except rb.InputError as error:
        assert str(error).startswith("table.csv: ") and str(error).count("table.csv") == 1
    else:
        assert np.isfinite(rows).all() and np.shape(rows)[1:] == (2,)


def test_binary_tables():
    table = np.array(CLEAN)
    np.save("plain.npy", table)
    np.save("named.npy", np.rec.fromarrays(table.T[::-1], names="MU_A,mu_s"))
    with h5py.File("columns.h5", "w") as file:
        file["mu_a"], file["mu_s"], file["other"] = table[:, 1], table[:, 0], [1]
    with h5py.File("matrix.h5", "w") as file:
        file["samples"] = table[:, ::-1]
        file["samples"].attrs["columns"] = ["mu_a", "mu_s"]
    for name in ("plain.npy", "named.npy", "columns.h5", "matrix.h5"):
        assert read_points(name, NAMES).tolist() == CLEAN


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones((2, 3)), r"one column for each of mu_s, mu_a.*\(2, 3\)"),
        (np.array([[1, 2], [3, np.nan]]), "row 2, column 'mu_a'"),
        (np.array([[{}, {}]]), "not a whole .npy file of numbers"),
    ],
)
def test_bad_arrays(array, message):
    np.save("bad.npy", array)
    with pytest.raises(rb.InputError, match=message):
        read_points("bad.npy", NAMES)


def test_measurements():
    Path("data.csv").write_text("Readings\nValue;Output;sigma\n0,5;LEFT;0,1\n2;right;1\n")
    names, values, sigmas = read_measurements("data.csv", ["right", "left"])
    assert (names, values.tolist(), sigmas.tolist()) == (["left", "right"], [0.5, 2], [0.1, 1])
    Path("data.csv").write_text("output,value,sigma\nleft,1,\n")
    assert read_measurements("data.csv", ["left"])[2] is None
    with pytest.raises(rb.InputError, match=r"row 2, column 'output'.*did you mean 'lefts'"):
        read_measurements("data.csv", ["lefts"])


def test_written_names_stay_text_and_read_back():
    names = ["=1+1", "-x", "@sum", "1e5", "MAR1", "true", "a,b", "µ"]
    write_csv("out.csv", {name: np.array([0.1 * index]) for index, name in enumerate(names)})
    with open("out.csv", encoding="utf-8-sig") as stream:
        assert next(csv.reader(stream)) == [f"'{name}" for name in names[:6]] + names[6:]
    assert read_points("out.csv", names).tolist() == [[0.1 * index for index in range(8)]]


def test_rows_that_pass_for_comments_get_a_warning():
    Path("labels.csv").write_text("id,a,b\n#1,1,2\nref,3,4\n")
    with pytest.warns(rb.RbrteWarning, match="row 2 and any like it"):
        assert read_points("labels.csv", ["a", "b"]).tolist() == [[3, 4]]


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    "text",
    ["a" + " " * 10**5 + "c|b\n1|2", "a;b\n1;" + "9" * 10**5 + "x"],
    ids=["blanks", "digits"],
)
def test_long_runs_are_refused_at_once(text):
    Path("t.csv").write_text(text)
    with pytest.raises(InputError):
        read_points("t.csv", ["a", "b"])


def test_a_relative_sigma_that_overflows():
    Path("t.csv").write_text("output,value,sigma [%]\nT,1e308,1e308")
    with pytest.raises(InputError, match="positive and finite"):
        read_measurements("t.csv", ["T"])
