"""Whatever has names is read by its names, and a wrong type is bad input."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rbrte_mpi as rb
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.tables.measurements import read_measurements
from rbrte_mpi.tables.points import as_points

from support.problems import room

COLUMNS = {"a": [3.0, 1.0], "s": [1.5, 2.0]}  # The model's order is s, a.
ROWS = [[1.5, 3.0], [2.0, 1.0]]


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        pd.DataFrame(COLUMNS | {"run": ["x", "y"]}, index=[7, 3]),
        pl.DataFrame(COLUMNS),
        np.rec.fromarrays(list(COLUMNS.values()), names="a,s"),
        pd.DataFrame(COLUMNS).to_dict("records"),
        pd.DataFrame(ROWS),
        pd.DataFrame(COLUMNS).T,
        [pd.Series(row, name="a run") for row in ROWS],
        pl.DataFrame(COLUMNS).to_struct(),
        pl.DataFrame(COLUMNS).get_columns(),
        tuple(pd.Series(values, name=name) for name, values in COLUMNS.items()),
    ],
    ids=lambda table: type(table).__name__,
)
def test_tables_of_points(room_model, table):
    assert np.transpose(list(room_model.predict(table).parameters.values())).tolist() == ROWS


def test_one_labelled_point_in_every_function(room_model):
    row = pd.DataFrame(COLUMNS).iloc[0]
    assert rb.solve(room(), row).parameters == {"s": 1.5, "a": 3}
    assert rb.validate(room_model, parameters=row) == rb.validate(room_model, parameters=ROWS[0])
    with pytest.raises(rb.InputError, match="there is no column 's'"):
        room_model.predict(pl.DataFrame({"a": [1], "t": [2]}))


@pytest.mark.parametrize(
    ("data", "sigmas"),
    [
        (pd.Series({"T": 2.0, "R": 4.0}), None),
        (pl.DataFrame({"T": [2.0], "R": [4.0]}), None),
        (pd.DataFrame({"value": [2, 4], "sigma": [0.5, 1]}, index=["T", "R"]), [0.5, 1]),
        (pl.DataFrame({"sigma [%]": [25, 50], "output": ["T", "R"], "value": [2, 4]}), [0.5, 2]),
        ({"output": ["T", "R"], "value": [2, 4], "sigma_percent": [25, 50]}, [0.5, 2]),
        ("output,value,sigma (%)\nT,2,25\nR,4,50\n", [0.5, 2]),
        ("output;value [W];sigma [W]\nT;2;25\nR;4;50\n", [25, 50]),
    ],
    ids=lambda value: type(value).__name__,
)
def test_measurements(data, sigmas):
    if isinstance(data, str):
        Path("data.csv").write_text(data)
    found = read_measurements("data.csv" if isinstance(data, str) else data, ["R", "T"])
    assert (found.outputs, found.values.tolist()) == (["T", "R"], [2, 4])
    assert sigmas == (None if found.sigmas is None else found.sigmas.tolist())


def test_no_row_of_measurements_is_dropped_without_a_word():
    names = ["#1", "%2", "!3", " four"]
    Path("data.csv").write_text("output,value\n#1,1\n%2,2\n!3,3\n four,4\n# a note\n#5,5\n")
    with pytest.warns(rb.RbrteWarning, match="row 7 and any like it"):
        assert read_measurements("data.csv", names).outputs == names
    Path("data.csv").write_text("output,value [W],sigma [mW]\n#1,1,1\n")
    with pytest.raises(rb.InputError, match="its unit is 'mW'"):
        read_measurements("data.csv", names)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: rb.load_problem(3),
        lambda model: rb.load_problem("lattice", ["mesh.nx"]),
        lambda model: rb.load_model(None),
        lambda model: rb.solve("homogeneous", comm="world"),
        lambda model: rb.solve("homogeneous", [1j, 2]),
        lambda model: rb.train("homogeneous", output=3),
        lambda model: rb.train("homogeneous", time_limit="1h"),
        lambda model: rb.train("homogeneous", progress=True),
        lambda model: rb.validate(model, "5"),
        lambda model: rb.uq(model, 2.5),
        lambda model: rb.uq(model, distributions=["norm(1, 1)"]),
        lambda model: rb.calibrate(model, [1, 2]),
        lambda model: rb.calibrate(model, {"mean": 1}, starts=10**9),
        lambda model: rb.plot(model, None),
        lambda model: rb.plot(7, "x.png"),
        lambda model: model.predict(None),
        lambda model: model.predict([2, 1], [3]),
        lambda model: model.predict([2, 1]).scalar_flux(1),
    ],
)
def test_wrong_types(room_model, call):
    with pytest.raises(rb.InputError):
        call(room_model)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (pl.LazyFrame(COLUMNS), "collected first"),
        (COLUMNS | {"a": np.ma.masked_equal([3, 1], 1)}, "masked entries"),
    ],
    ids=["lazy", "masked"],
)
def test_tables_without_all_their_values(room_model, table, cause):
    with pytest.raises(rb.InputError, match=cause):
        room_model.predict(table)


@pytest.mark.parametrize("heading", ["σ [%]", "uncertainty", "std"])
def test_errors_under_another_heading_are_not_dropped_quietly(heading):
    Path("data.csv").write_text(f"output,value,{heading}\nT,1,0.1\n")
    for data in ("data.csv", pd.read_csv("data.csv")):
        with pytest.warns(rb.RbrteWarning, match="is not read"):
            read_measurements(data, ["T"])


@pytest.mark.parametrize(("name", "expected"), [("s", [3, 1]), ("a", [2, 3])])
def test_any_parameter_with_a_default_may_be_left_out(name, expected):
    box = ParameterBox({"s": {"range": [0, 5], "default": 2}, "a": {"range": [0, 5], "default": 1}})
    Path("points.csv").write_text(f"{name}\n3\n")
    table = pd.read_csv("points.csv")
    for values in ({name: 3}, pd.Series({name: 3}), table, table.T, "points.csv"):
        with pytest.warns(rb.RbrteWarning, match="no value is given"):
            assert as_points(values, box).tolist() == [expected]
    with pytest.warns(rb.RbrteWarning, match="no value is given"):
        assert as_points({}, box).tolist() == [[2, 1]]
    with pytest.raises(rb.InputError, match="no column 's'"):
        as_points(pd.DataFrame({"t": [3]}), box)
