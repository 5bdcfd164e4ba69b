"""A reduced model as the tree of arrays and texts under `reduced/` in a model file.

Every stored name is spelled out here, once for writing and once for reading. So a field of a class
may be renamed without any change to the files. The names and the shapes are part of the file
format, and must stay. A value of None is left out of the file, and so is read with `get`.

Expressions are stored as their text, and parsed again.
"""

from collections.abc import Collection, Iterable

import numpy as np

from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.block import Block
from rbrte_mpi.reduction.online.certificate import BeamBound, BoxBound, Certificate, EnergyBound
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.estimator import Estimator
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.online.space import ReducedSpace
from rbrte_mpi.reduction.protocol import OutputTerms
from rbrte_mpi.storage.sealed import Tree


def reduced_tree(model: ReducedModel) -> Tree:
    """All of the model but its ranges, which the file has with the problem."""
    return {
        "parameters": list(model.parameters),
        "operator_thetas": _texts(model.operator_thetas),
        "load_thetas": _texts(model.load_thetas),
        "output_terms": _output_terms_tree(model.output_terms),
        "operator_norms": model.operator_norms,
        "solver_error": model.solver_error,
        "output_error": model.output_error,
        "space": _space_tree(model.space),
        "output_matrix": model.output_matrix,
        "output_sizes": model.output_sizes,
        "norm_factor": model.norm_factor,
        "galerkin": _system_tree(model.galerkin),
        "certificate": _certificate_tree(model.certificate),
        "correction": _correction_tree(model.correction),
        "estimator": _estimator_tree(model.estimator),
        "measure_thetas": _texts(model.measure_thetas) or None,
        "measure_factors": model.measure_factors,
    }


def reduced_from(tree: Tree, box: ParameterBox) -> ReducedModel:
    """The model that `reduced_tree` stored, with the ranges of `box`."""
    parameters = tuple(tree["parameters"])
    return ReducedModel(
        parameters=parameters,
        operator_thetas=parse_thetas(tree["operator_thetas"], parameters),
        load_thetas=parse_thetas(tree["load_thetas"], parameters),
        output_terms=_output_terms_from(tree["output_terms"], parameters),
        operator_norms=tree["operator_norms"],
        solver_error=tree["solver_error"],
        output_error=tree["output_error"],
        space=_space_from(tree["space"]),
        output_matrix=tree["output_matrix"],
        output_sizes=tree["output_sizes"],
        norm_factor=tree["norm_factor"],
        galerkin=_system_from(tree.get("galerkin")),
        certificate=_certificate_from(tree.get("certificate")),
        correction=_correction_from(tree.get("correction")),
        estimator=_estimator_from(tree.get("estimator")),
        measure_thetas=parse_thetas(tree.get("measure_thetas", ()), parameters),
        measure_factors=tree.get("measure_factors"),
        ranges=np.array([box.lower, box.upper]),
    )


def _texts(thetas: Iterable[Expression]) -> list[str]:
    return [theta.text for theta in thetas]


def parse_thetas(texts: Iterable[str], parameters: Collection[str]) -> list[Expression]:
    """Stored expressions. Training derived them, so they may be larger than a user's may be."""
    return [parse(text, parameters, limited=False) for text in texts]


def _output_terms_tree(terms: OutputTerms) -> Tree:
    return {
        "names": list(terms.names),
        "owners": terms.owners,
        "thetas": _texts(terms.thetas),
        "norms": terms.norms,
        "is_exact": terms.is_exact,
        "offsets": _texts(terms.offsets) or None,
    }


def _output_terms_from(tree: Tree, parameters: Collection[str]) -> OutputTerms:
    return OutputTerms(
        names=tuple(tree["names"]),
        owners=tree["owners"],
        thetas=parse_thetas(tree["thetas"], parameters),
        norms=tree["norms"],
        is_exact=tree["is_exact"],
        offsets=parse_thetas(tree.get("offsets", ()), parameters),
    )


def _space_tree(space: ReducedSpace) -> Tree:
    return {
        "triangle": space.triangle,
        "system": _system_tree(space.system),
        "lengths": space.lengths,
        "slacks": space.snapshot_residuals,
    }


def _space_from(tree: Tree) -> ReducedSpace:
    return ReducedSpace(
        triangle=tree["triangle"],
        system=_system_from(tree["system"]),
        lengths=tree["lengths"],
        snapshot_residuals=tree["slacks"],
    )


def _system_tree(system: AffineSystem | None) -> Tree | None:
    """Its blocks are groups with the names "0", "1" and so on."""
    if system is None:
        return None
    blocks = {}
    for index, block in enumerate(system.blocks):
        blocks[str(index)] = {"mix": block.mix, "matrices": block.matrices, "loads": block.loads}
    return {
        "blocks": blocks,
        "typical_thetas": system.typical_thetas,
        "penalties": system.penalties,
    }


def _system_from(tree: Tree | None) -> AffineSystem | None:
    if tree is None:
        return None
    blocks = []
    for index in range(len(tree["blocks"])):  # HDF5 would list "10" before "2".
        block = tree["blocks"][str(index)]
        blocks.append(Block(mix=block["mix"], matrices=block["matrices"], loads=block["loads"]))
    return AffineSystem(
        blocks=blocks,
        typical_thetas=tree.get("typical_thetas"),
        penalties=int(tree["penalties"]),
    )


def _certificate_tree(certificate: Certificate | None) -> Tree | None:
    if certificate is None:
        return None
    # With beams it covers only a part of the operator, so no reader may take it for the whole.
    energy_name = "energy" if certificate.beams is None else "diffuse"
    return {
        energy_name: _energy_bound_tree(certificate.energy),
        "boxes": _box_bound_tree(certificate.boxes),
        "beams": _beam_bound_tree(certificate.beams),
    }


def _certificate_from(tree: Tree | None) -> Certificate | None:
    if tree is None:
        return None
    return Certificate(
        energy=_energy_bound_from(tree.get("diffuse", tree.get("energy"))),
        boxes=_box_bound_from(tree.get("boxes")),
        beams=_beam_bound_from(tree),
    )


def _beam_bound_tree(bound: BeamBound | None) -> Tree | None:
    if bound is None:
        return None
    return {
        "energy": _energy_bound_tree(bound.energy),
        "norms": bound.norms,
        "losses": bound.losses,
        "loss_parts": bound.loss_parts,
    }


def _beam_bound_from(certificate: Tree) -> BeamBound | None:
    """Older files have one energy bound for the beams and the rest, and a row for each part."""
    of_all = certificate.get("energy", {})
    if "beams" in certificate:
        tree = certificate["beams"]
    elif "one_way_norms" in of_all:
        tree = {
            "energy": of_all,
            "norms": of_all["one_way_norms"],
            "losses": of_all.get("one_way_parts"),
            "loss_parts": np.arange(1 + len(of_all["weights"])),
        }
    else:
        return None
    energy = _energy_bound_from(tree["energy"])
    assert energy is not None
    return BeamBound(energy, tree["norms"], tree.get("losses"), tree["loss_parts"])


def _energy_bound_tree(bound: EnergyBound | None) -> Tree | None:
    if bound is None:
        return None
    return {
        "weights": bound.weights,
        "coercivity": bound.coercivity,
        "anchors": bound.anchors,
        "constants": bound.constants,
        "is_pooled": bound.is_pooled,
    }


def _energy_bound_from(tree: Tree | None) -> EnergyBound | None:
    if tree is None:
        return None
    return EnergyBound(
        weights=tree["weights"],
        coercivity=tree["coercivity"],
        anchors=tree["anchors"],
        constants=tree["constants"],
        is_pooled=tree.get("is_pooled", False),
    )


def _box_bound_tree(bound: BoxBound | None) -> Tree | None:
    if bound is None:
        return None
    return {"anchors": bound.anchors, "spreads": bound.spreads, "constants": bound.constants}


def _box_bound_from(tree: Tree | None) -> BoxBound | None:
    if tree is None:
        return None
    return BoxBound(anchors=tree["anchors"], spreads=tree["spreads"], constants=tree["constants"])


def _correction_tree(correction: Correction | None) -> Tree | None:
    if correction is None:
        return None
    return {
        "outputs": correction.outputs,
        "terms": correction.terms,
        "space": _space_tree(correction.space),
        "load_products": correction.load_products,
        "products": correction.products,
        "load_overlaps": correction.load_overlaps,
        "overlaps": correction.overlaps,
    }


def _correction_from(tree: Tree | None) -> Correction | None:
    if tree is None:
        return None
    return Correction(
        outputs=tree["outputs"],
        terms=tree["terms"],
        space=_space_from(tree["space"]),
        load_products=tree["load_products"],
        products=tree["products"],
        load_overlaps=tree["load_overlaps"],
        overlaps=tree["overlaps"],
    )


def _estimator_tree(estimator: Estimator | None) -> Tree | None:
    if estimator is None:
        return None
    return {"field_factors": estimator.field_factors, "output_factors": estimator.output_factors}


def _estimator_from(tree: Tree | None) -> Estimator | None:
    if tree is None:
        return None
    return Estimator(field_factors=tree["field_factors"], output_factors=tree["output_factors"])
