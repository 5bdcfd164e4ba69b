"""Read what format 1 stored differently: an orthonormal basis, and one factor of all of B."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.online.affine_system import AffineSystem, Block
from rbrte_mpi.reduction.online.certificate import Certificate, EnergyBound
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.online.space import ROUND_OFF, ReducedSpace
from rbrte_mpi.reduction.protocol import OutputTerms
from rbrte_mpi.storage.hdf5 import reading
from rbrte_mpi.storage.reduced_format import parse_thetas
from rbrte_mpi.storage.sealed import Tree


def reduced_from_format_1(tree: Tree, box: ParameterBox) -> ReducedModel:
    """Its basis vectors stand in for the snapshots."""
    operator_thetas, load_thetas, output_thetas = (
        parse_thetas(tree[f"{kind}_thetas"], box.names) for kind in ("operator", "load", "output")
    )
    terms, dimension = len(operator_thetas), len(tree["norm_factor"])
    typical = tabulate(operator_thetas, box.names, box.centre[None])[0]
    system = galerkin = certificate = None
    if (factor := tree.get("residual_factor")) is not None:
        loads, images = np.hsplit(factor, [len(load_thetas)])
        matrices = images.reshape(len(factor), dimension, terms).transpose(2, 0, 1)
        system = AffineSystem([Block(np.eye(terms), matrices, loads.T)], typical)
    if "galerkin_matrices" in tree:
        galerkin = AffineSystem(
            [Block(np.eye(terms), tree["galerkin_matrices"], tree["galerkin_loads"])]
        )
    constants = dict(tree.get("certificate", {}))
    operator_norms = constants.pop("operator_norms", np.zeros(terms))
    solver_error = constants.pop("solver_error", 0)
    if constants:
        certificate = Certificate(EnergyBound(**constants))
    names = tuple(dict.fromkeys(tree["output_names"]))
    owners = np.array([names.index(name) for name in tree["output_names"]])
    norms = tree["output_norms"]
    is_exact = np.bincount(owners, np.isnan(norms)) == 0
    slacks = np.full(dimension, ROUND_OFF * np.abs(typical) @ operator_norms)
    return ReducedModel(
        box.names,
        operator_thetas,
        load_thetas,
        OutputTerms(names, owners, output_thetas, np.nan_to_num(norms), is_exact),
        operator_norms,
        float(solver_error),
        np.inf,  # Nothing was known of an output's own size.
        ReducedSpace(np.eye(dimension), system, np.ones(dimension), slacks),
        tree["output_matrix"],
        np.zeros_like(tree["output_matrix"]),
        tree["norm_factor"],
        galerkin,
        certificate,
        ranges=np.array([box.lower, box.upper]),
    )


def require_consistent(model: ReducedModel, history: History, triangle: Floats) -> None:
    """In place of a checksum: the model must still fit its own snapshots, F = U · triangle."""
    points = np.array([step.parameters for step in history.steps])
    found = Evaluation(model, points, triangle.T)
    sizes = row_norms(triangle.T) * row_norms(
        model.system.matrices(found.thetas).reshape(len(points), -1)
    )
    slacks = np.array([step.snapshot_error for step in history.steps]) / row_norms(triangle.T)
    misfits = model.system.residual_norms(found.thetas, found.load_thetas, triangle.T[:, None])[
        :, 0
    ]
    is_whole = (model.norm_factor.diagonal() > 0).all() and (sizes > 0).all()
    if not is_whole or (misfits > (1e-8 + 1e3 * slacks) * sizes).any():
        raise ValueError("it does not reproduce its own snapshots")


def checkpoint_vector(folder: Path, index: int, rows: slice) -> Floats:
    """These directions of a basis vector, from the pieces that each rank wrote."""

    def piece(start: int) -> Path:
        return folder / f"vector-{index + 1:04}-from-{start}.h5"

    # Pieces from a killed run on other ranks may lie around. The first names the true ones.
    with reading(piece(0), "checkpoint") as file:
        starts, pieces = file["starts"][()].tolist(), [file["vector"][:0]]
    for start, stop in pairwise(starts):
        if (first := max(start, rows.start)) < (last := min(stop, rows.stop)):
            with reading(piece(start), "checkpoint") as file:
                pieces.append(file["vector"][first - start : last - start])
    return np.concatenate(pieces)
