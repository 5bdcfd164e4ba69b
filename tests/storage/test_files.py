"""The files that we write, read by other programs; and the files that we are wrongly given."""

import fcntl
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOLegacy import vtkRectilinearGridReader
from vtkmodules.vtkIOXML import vtkXMLRectilinearGridReader

import rbrte_mpi as rb
from rbrte_mpi.storage.solution_file import read_solution

from support.problems import room, slab, square

GRADED = {"x": [0, 0.5, 1], "nx": [2, 5], "y": [0, 1], "ny": 4}


@pytest.fixture(scope="module")
def solution():
    return rb.solve(room(mesh=GRADED))


def read_vtk(path):
    reader = (vtkRectilinearGridReader if path.endswith("k") else vtkXMLRectilinearGridReader)()
    reader.SetFileName(path)
    reader.Update()
    return reader.GetOutput()


def cell_values(grid, name):
    return vtk_to_numpy(grid.GetCellData().GetArray(name))


@pytest.mark.parametrize("path", ["flux.vtk", "flux.vtr"])
def test_vtk_reads_a_solution(solution, path):
    solution.save(path)
    grid = read_vtk(path)
    np.testing.assert_array_equal(vtk_to_numpy(grid.GetXCoordinates()), solution.edges[0])
    cell = grid.ComputeCellId([5, 1, 0])
    assert cell_values(grid, "scalar_flux")[cell] == solution.scalar_flux[5, 1]
    assert cell_values(grid, "current")[cell].tolist() == [*solution.current[:, 5, 1], 0]
    line = rb.solve(slab({"absorption": 1, "source": "x"}))
    line.save(path)
    np.testing.assert_array_equal(cell_values(read_vtk(path), "scalar_flux"), line.scalar_flux)


def test_a_solution_as_hdf5_and_csv(solution):
    solution.save("flux.h5", angular_flux=True)
    with h5py.File("flux.h5") as file:
        assert file.attrs["format_version"] == 3
        np.testing.assert_array_equal(file["current"], solution.current)
        vx, _, weights = file["directions"][()].T
        means = file["angular_flux"][:, :, 0].T
        np.testing.assert_allclose(means @ weights, file["scalar_flux"][()].ravel(), rtol=1e-13)
        np.testing.assert_allclose(means @ (weights * vx), file["current"][0].ravel(), atol=1e-14)
    solution.save("flux.csv")
    table = np.genfromtxt("flux.csv", delimiter=",", names=True)
    row = table[np.isclose(table["x"], 0.85) & np.isclose(table["y"], 0.375)]
    assert row["scalar_flux"].tolist() == [solution.scalar_flux[5, 1]]


def test_predicted_fields(room_model):
    prediction = room_model.predict([[2, 1], [3, 2]])
    prediction.save_fields("fields.h5")
    prediction.save_fields("fields.vtk")
    with h5py.File("fields.h5") as file:
        full = rb.solve(room(), [3, 2]).scalar_flux
        np.testing.assert_allclose(file["scalar_flux"][1], full, rtol=1e-4)
        by_rows = file["scalar_flux"][1].T.ravel()
    np.testing.assert_array_equal(cell_values(read_vtk("fields.vtk"), "scalar_flux_1"), by_rows)


def test_a_model_survives_saving_and_needs_no_basis_to_predict(room_model):
    room_model.save("copy.h5")
    expected = room_model.predict([2, 1])
    np.testing.assert_array_equal(
        rb.load_model("copy.h5").predict([2, 1]).scalar_flux(0), expected.scalar_flux(0)
    )
    with h5py.File("copy.h5", "r+") as file:
        del file["basis"]
    copy = rb.load_model("copy.h5")
    assert copy.predict([2, 1]).error_bound == expected.error_bound
    assert copy.history == room_model.history
    assert copy.problem.to_dict() == rb.load_problem(room()).to_dict()


def test_a_model_that_was_replaced_is_not_mixed_with_the_new_one(room_file):
    shutil.copy(room_file, "model.h5")
    model = rb.load_model("model.h5")
    rb.train(room(training={"max_dimension": 1, "certify": False}), output="model.h5")
    with pytest.raises(rb.InputError, match="was replaced"):
        model.predict([2, 1]).scalar_flux(0)


def test_files_that_are_no_model(room_file, solution):
    Path("short.h5").write_bytes(room_file.read_bytes()[:-100])
    Path("text.h5").write_text("mu_s,mu_a\n")
    solution.save("solution.h5")
    h5py.File("foreign.h5", "w").close()
    with h5py.File(shutil.copy(room_file, "newer.h5"), "r+") as file:
        file.attrs["format_version"] = 4
        offset = file["reduced/space/triangle"].id.get_offset()
    damaged = bytearray(room_file.read_bytes())
    damaged[offset + 3] ^= 1
    Path("damaged.h5").write_bytes(damaged)
    causes = {
        "short": "truncated or damaged",
        "damaged": "truncated or damaged",
        "text": "not an HDF5 file",
        "solution": "a solution file, where a model file is needed",
        "foreign": "from another program",
        "newer": "format version is 4.*Upgrade",
        "absent": "No such file",
    }
    for name, cause in causes.items():
        with pytest.raises(rb.InputError, match=f"^{name}.h5: .*{cause}"):
            rb.load_model(f"{name}.h5")


def test_files_open_where_hdf5_cannot_lock(room_file, monkeypatch):
    """A lock that someone else holds makes HDF5's own fail, as a mount without locks does."""
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    with open(shutil.copy(room_file, "locked.h5")) as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        with pytest.raises(OSError, match="lock"):
            h5py.File("locked.h5")
        assert rb.load_model("locked.h5").predict([2, 1]).scalar_flux(0).shape == (6, 6)


def test_pictures(room_model, solution):
    subjects = [room(), "two-material", solution, rb.solve("two-material"), room_model]
    for index, subject in enumerate(subjects):
        rb.plot(subject, f"{index}.png")
    rb.uq(room_model, 64, plot="uq.png")
    rb.calibrate(room_model, solution.outputs, starts=1, plot="fit.png")
    for path in Path().glob("*.png"):
        assert (np.ptp(imread(path)[..., :3], axis=2) > 0.1).mean() > 1e-3, f"{path} has no colour"
    assert len(list(Path().glob("*.png"))) == 7


def test_a_solution_file_reads_back(solution):
    solution.save("flux.h5")
    record = read_solution("flux.h5")
    assert record.summary == solution.to_dict()
    np.testing.assert_array_equal(record.scalar_flux, solution.scalar_flux_moments)


@pytest.mark.parametrize("name", ["direct", "adjoint"])
def test_damage_to_the_basis_is_noticed(room_file, name):
    with h5py.File(shutil.copy(room_file, "model.h5")) as file:
        offset = file["basis"][name].id.get_offset()
    with open("model.h5", "r+b") as stream:
        stream.seek(offset)
        stream.write(bytes(64))
    with pytest.raises(rb.InputError, match="damaged"):
        rb.load_model("model.h5").save("copy.h5")


def test_a_solution_does_not_replace_a_model(room_file, solution):
    with pytest.raises(rb.InputError, match="a trained model"):
        solution.save(shutil.copy(room_file, "model.h5"))
    assert Path("model.h5").read_bytes() == room_file.read_bytes()


def test_every_dataset_of_a_model_is_under_its_checksum(room_file):
    places = {}
    with h5py.File(room_file) as file:
        file.visititems(
            lambda name, x: (
                places.update({name: x.id.get_offset()})
                if isinstance(x, h5py.Dataset) and x.size
                else None
            )
        )
    assert "reduced/operator_thetas" in places
    for offset in (offset for name, offset in places.items() if not name.startswith("basis")):
        damaged = bytearray(room_file.read_bytes())
        damaged[offset] ^= 1
        Path("damaged.h5").write_bytes(damaged)
        with pytest.raises(rb.InputError, match="damaged"):
            rb.load_model("damaged.h5")


@pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
def test_groups_sizes_and_3d_in_every_file():
    mesh = {"x": [0, "t", 2], "nx": [1, 2], "y": [0, 1], "ny": 2, "z": [0, 1], "nz": 4}
    region = {"scattering": [[1, 0.5], [0, 1]], "absorption": 1, "source": ["1 + y + 2*z", 0]}
    stated = square(region, azimuthal=4, groups=2, parameters={"t": [0.5, 1]}) | {"mesh": mesh}
    solution = rb.solve(stated, [0.6])
    for path in ("flux.vtr", "flux.csv"):
        solution.save(path)
    solution.save("flux.h5", angular_flux=True)
    grid = read_vtk("flux.vtr")
    cell = grid.ComputeCellId([2, 0, 3])
    assert vtk_to_numpy(grid.GetXCoordinates())[1] == 0.6
    assert cell_values(grid, "scalar_flux_group_2")[cell] == solution.scalar_flux[1, 2, 0, 3]
    assert (
        cell_values(grid, "current_group_1")[cell].tolist()
        == solution.current[0, :, 2, 0, 3].tolist()
    )
    table = np.genfromtxt("flux.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["current_z"], solution.current[:, 2].sum(axis=0).ravel())
    with h5py.File("flux.h5") as file:
        np.testing.assert_array_equal(file["angular_flux"], solution.angular_flux)
    prediction = rb.train(stated | {"training": {"certify": False}}).predict([0.6, 0.9])
    prediction.save_fields("fields.h5")
    with h5py.File("fields.h5") as file:
        np.testing.assert_allclose(file["scalar_flux"][0], solution.scalar_flux, rtol=1e-6)
        assert file["mesh/x"][:, 1].tolist() == [0.6, 0.9]
    with pytest.raises(rb.InputError, match="different meshes"):
        prediction.save_fields("fields.vtk")
    for index, subject in enumerate([stated, "flux.h5"]):
        rb.plot(subject, f"{index}.png")
