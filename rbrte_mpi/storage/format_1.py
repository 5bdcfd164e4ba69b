"""Read what format 1 stored differently from the present one.

Format 1 kept an orthonormal basis U of angular fluxes in place of the snapshots' iteration states,
with the triangle R for which the snapshots are F = U R. For the residual it kept one triangular
factor of the matrix [b_1 … b_P, A_1 u_1 … A_Q u_1, A_1 u_2 …] of all loads and all images of the
basis. It had no adjoint basis, no estimates and no checksum of the whole.
"""

from itertools import pairwise
from pathlib import Path

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.block import Block
from rbrte_mpi.reduction.online.certificate import Certificate, EnergyBound
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.online.space import ROUND_OFF, ReducedSpace
from rbrte_mpi.reduction.protocol import OutputTerms
from rbrte_mpi.storage.hdf5 import reading
from rbrte_mpi.storage.reduced_format import parse_thetas
from rbrte_mpi.storage.sealed import Tree

# A snapshot's relative residual may be this much, plus a multiple of its recorded relative error.
# Both are generous, as that error is only an estimate, while damage gives a residual near 1.
_LEAST_RESIDUAL = 1e-8
_RESIDUAL_PER_ERROR = 1e3


def snapshot_triangle(tree: Tree) -> Floats | None:
    """R, from the tree of a model or a checkpoint; None if that is not of format 1."""
    return tree["history"].get("triangle")


def reduced_from(tree: Tree, box: ParameterBox) -> ReducedModel:
    """The reduced model in the group `reduced`, in today's form.

    The basis vectors stand in for the snapshots, so the space's own triangle is the identity. They
    have length 1, and their images were computed and not inferred, so only round-off is in those.
    """
    operator_thetas = _parse(tree["operator_thetas"], box)
    load_thetas = _parse(tree["load_thetas"], box)
    output_terms = _output_terms(tree, box)
    term_count = len(operator_thetas)
    dimension = len(tree["norm_factor"])
    typical_thetas = tabulate(operator_thetas, box.names, box.centre[None])[0]

    residual_system = None
    if "residual_factor" in tree:
        factor = tree["residual_factor"]
        loads, images = np.hsplit(factor, [len(load_thetas)])
        # As (terms, rows of the factor, dimension).
        matrices = images.reshape(len(factor), dimension, term_count).transpose(2, 0, 1)
        block = Block(np.eye(term_count), matrices, loads.T)
        residual_system = AffineSystem([block], typical_thetas)

    galerkin = None
    if "galerkin_matrices" in tree:
        block = Block(np.eye(term_count), tree["galerkin_matrices"], tree["galerkin_loads"])
        galerkin = AffineSystem([block])

    stored_constants = tree.get("certificate", {})
    operator_norms = stored_constants.get("operator_norms", np.zeros(term_count))
    residuals = np.full(dimension, ROUND_OFF * np.abs(typical_thetas) @ operator_norms)
    return ReducedModel(
        box.names,
        operator_thetas,
        load_thetas,
        output_terms,
        operator_norms,
        float(stored_constants.get("solver_error", 0)),
        np.inf,  # The full solver made no promise on an output's error against its own size.
        ReducedSpace(np.eye(dimension), residual_system, np.ones(dimension), residuals),
        tree["output_matrix"],
        np.zeros_like(tree["output_matrix"]),  # Nor is it known what cancelled in the outputs.
        tree["norm_factor"],
        galerkin,
        _certificate(stored_constants),
        ranges=np.array([box.lower, box.upper]),
    )


def _parse(texts: list[str], box: ParameterBox) -> list[Expression]:
    try:
        return parse_thetas(texts, box.names)
    except InputError as error:
        # With no checksum, a damaged text gets this far. `reading` reports a ValueError as damage.
        raise ValueError(error) from error


def _output_terms(tree: Tree, box: ParameterBox) -> OutputTerms:
    """The file has a name for each term, and NaN as the norm of one that was interpolated."""
    thetas = _parse(tree["output_thetas"], box)
    names = tuple(dict.fromkeys(tree["output_names"]))
    owners = np.array([names.index(name) for name in tree["output_names"]])
    norms = tree["output_norms"]
    is_exact = np.bincount(owners, np.isnan(norms)) == 0
    return OutputTerms(names, owners, thetas, np.nan_to_num(norms), is_exact)


def _certificate(stored: Tree) -> Certificate | None:
    """The energy bound was the only kind. Its group also holds two things that are not its own."""
    constants = {
        name: value
        for name, value in stored.items()
        if name not in ("operator_norms", "solver_error")
    }
    return Certificate(EnergyBound(**constants)) if constants else None


def require_consistent(model: ReducedModel, history: History, triangle: Floats) -> None:
    """In place of a checksum: the model must still fit its own snapshots.

    The coefficients c of a snapshot are its column of the `triangle`. At that snapshot's parameters
    they must leave a residual that is small against ‖A‖ ‖c‖, with the reduced A's Frobenius norm.
    Call it inside `reading`, which reports the damage.
    """
    points = np.array([step.parameters for step in history.steps])
    coefficients = triangle.T
    evaluation = Evaluation(model, points, coefficients)
    lengths = row_norms(coefficients)
    matrices = model.system.matrices(evaluation.thetas)
    magnitudes = lengths * row_norms(matrices.reshape(len(points), -1))

    residuals = model.system.residual_norms(
        evaluation.thetas, evaluation.load_thetas, coefficients[:, None]
    )[:, 0]
    relative_errors = np.array([step.snapshot_error for step in history.steps]) / lengths
    allowed = (_LEAST_RESIDUAL + _RESIDUAL_PER_ERROR * relative_errors) * magnitudes
    nothing_is_zeroed = (model.norm_factor.diagonal() > 0).all() and (magnitudes > 0).all()
    if not nothing_is_zeroed or (residuals > allowed).any():
        raise ValueError("it does not reproduce its own snapshots")


def checkpoint_vector(folder: Path, index: int, rows: slice) -> Floats:
    """These directions of a basis vector in a checkpoint, (directions, cells, basis).

    Each rank wrote its own directions to a file, which is named after the first of them.
    """

    def piece_path(first_direction: int) -> Path:
        return folder / f"vector-{index + 1:04}-from-{first_direction}.h5"

    # Pieces from a killed run on other ranks may lie around. The first one names the true ones.
    with reading(piece_path(0), "checkpoint") as file:
        starts = file["starts"][()].tolist()
        pieces = [file["vector"][:0]]  # Gives the shape, even if there are no rows.
    for start, stop in pairwise(starts):
        first = max(start, rows.start)
        last = min(stop, rows.stop)
        if first < last:
            with reading(piece_path(start), "checkpoint") as file:
                pieces.append(file["vector"][first - start : last - start])
    return np.concatenate(pieces)
