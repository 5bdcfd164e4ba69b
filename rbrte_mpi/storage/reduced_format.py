"""A reduced model as a tree. Nearly every name in it is that of a dataclass's field."""

from collections.abc import Collection, Iterable

import numpy as np

from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.online.affine_system import AffineSystem, Block
from rbrte_mpi.reduction.online.certificate import BoxBound, Certificate, EnergyBound
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.estimator import Estimator
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.online.space import ReducedSpace
from rbrte_mpi.reduction.protocol import OutputTerms
from rbrte_mpi.storage.sealed import Tree, members

_OPTIONAL_PARTS = ("galerkin", "certificate", "correction", "estimator")


def _system_tree(system: AffineSystem) -> Tree:
    blocks = {str(index): members(block) for index, block in enumerate(system.blocks)}
    return members(system, blocks=blocks)


def _system_from(tree: Tree) -> AffineSystem:
    blocks = [Block(**tree["blocks"][str(index)]) for index in range(len(tree["blocks"]))]
    return AffineSystem(blocks, tree.get("typical_thetas"), int(tree["penalties"]))


def _space_tree(space: ReducedSpace) -> Tree:
    return members(space, system=space.system and _system_tree(space.system))


def _space_from(tree: Tree) -> ReducedSpace:
    return ReducedSpace(
        tree["triangle"], _system_from(tree["system"]), tree["lengths"], tree["slacks"]
    )


def _texts(thetas: Iterable[Expression]) -> list[str]:
    return [theta.text for theta in thetas]


def parse_thetas(texts: Iterable[str], parameters: Collection[str]) -> list[Expression]:
    return [parse(text, parameters, limited=False) for text in texts]


def reduced_tree(model: ReducedModel) -> Tree:
    terms, certificate, correction = model.output_terms, model.certificate, model.correction
    return members(
        model,
        parameters=list(model.parameters),
        operator_thetas=_texts(model.operator_thetas),
        load_thetas=_texts(model.load_thetas),
        measure_thetas=_texts(model.measure_thetas) or None,
        output_terms=members(
            terms,
            names=list(terms.names),
            thetas=_texts(terms.thetas),
            offsets=_texts(terms.offsets) or None,
        ),
        ranges=None,  # The problem has them.
        space=_space_tree(model.space),
        galerkin=model.galerkin and _system_tree(model.galerkin),
        certificate=certificate and {k: x and members(x) for k, x in members(certificate).items()},
        correction=correction and members(correction, space=_space_tree(correction.space)),
        estimator=model.estimator and members(model.estimator),
    )


def reduced_from(tree: Tree, box: ParameterBox) -> ReducedModel:
    names, terms = tuple(tree["parameters"]), tree["output_terms"]
    terms |= {"names": tuple(terms["names"]), "thetas": parse_thetas(terms["thetas"], names)}
    terms["offsets"] = parse_thetas(terms.get("offsets", ()), names)
    galerkin, certificate, correction, estimator = map(tree.get, _OPTIONAL_PARTS)
    bounds: Tree = {"energy": EnergyBound, "boxes": BoxBound}
    parts: Tree = {
        "parameters": names,
        "ranges": np.array([box.lower, box.upper]),
        "operator_thetas": parse_thetas(tree["operator_thetas"], names),
        "load_thetas": parse_thetas(tree["load_thetas"], names),
        "measure_thetas": parse_thetas(tree.get("measure_thetas", ()), names),
        "output_terms": OutputTerms(**terms),
        "space": _space_from(tree["space"]),
        "galerkin": galerkin and _system_from(galerkin),
        "certificate": certificate
        and Certificate(**{k: bounds[k](**x) for k, x in certificate.items()}),
        "correction": correction
        and Correction(**correction | {"space": _space_from(correction["space"])}),
        "estimator": estimator and Estimator(**estimator),
    }
    return ReducedModel(**tree | parts)
