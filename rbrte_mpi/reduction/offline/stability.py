"""Compute a certificate: an upper bound on ‖A(μ)⁻¹‖ that is cheap to evaluate at any point.

The error of a reduced solution is at most that bound times its residual. The bound by energy is
tried first, as it holds over wide ranges with few constants. Boxes then cover what it leaves.
docs/error-bound.md has the proofs of both.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.offline.box_anchors import BoxAnchors
from rbrte_mpi.reduction.offline.energy_anchors import EnergyAnchors
from rbrte_mpi.reduction.offline.inverse_norms import InverseNorms
from rbrte_mpi.reduction.online.certificate import BeamBound, Certificate
from rbrte_mpi.reduction.protocol import Beams, CertifiableModel

# Probes only guide where anchors go, and cost an evaluation of the θ's each. Changing them changes
# the anchors, so that a resumed training would find none of its constants.
_EVEN_PROBES = 256  # Along each axis, and as many at random.
_CROWDED_PROBES = 1024
# A wide range changes fastest near its ends, and most of all near a lower end of about 0. So three
# quarters of the crowded coordinates are spread evenly in the logarithm of their distance from the
# lower end, and the rest in that from the upper end, down to these shares of the range.
_LOWER_SHARE = 0.75
_NEAREST_TO_LOWER_END = 1e-5
_NEAREST_TO_UPPER_END = 1e-3
# With weighted groups. An energy bound that is this far above its anchors' norms costs some five
# pairs of basis vectors, which is about what the boxes in its place would.
_WORST_OVERSHOOT = 300
_MOST_WEIGHTED_CONSTANTS = 16


@dataclass(frozen=True)
class Certification:
    """A certificate, or the reason why a model has none."""

    certificate: Certificate | None = None
    no_bound_reason: str = ""  # Empty if there is a certificate.


@dataclass(frozen=True)
class Effort:
    """How much work a certificate may take."""

    looseness: float  # The factor by which a constant may exceed its norm.
    leniency: float  # With each constant of the energy bound, that bound may be this much looser.
    # A box is halved once its Γ is known to be above the first of these, and kept once it is known
    # to be below the second. 1 / (1 − Γ) loosens its bound. The gap saves steps of Lanczos.
    gamma_limits: tuple[float, float]
    most_boxes: int  # To try. With too few, a part of the ranges is left without a bound.


def _probes(box: ParameterBox) -> Floats:
    """Points that show how the θ's behave, (count, parameters). The first is the centre."""
    uniform = np.random.default_rng(1).random((_CROWDED_PROBES, len(box)))
    near_lower = _NEAREST_TO_LOWER_END ** (uniform / _LOWER_SHARE)
    near_upper = 1 - _NEAREST_TO_UPPER_END ** ((uniform - _LOWER_SHARE) / (1 - _LOWER_SHARE))
    fractions = np.where(uniform < _LOWER_SHARE, near_lower, near_upper)
    return np.vstack([box.probes(_EVEN_PROBES), box.from_unit(fractions)])


def _for_plain_energy(
    searches: list[EnergyAnchors], beams: Beams | None, box_anchors: BoxAnchors, effort: Effort
) -> Certificate:
    """The energy bound, and boxes where it does not hold. A second search is that for the beams."""
    for search in searches:
        search.refine()
    certificate = Certificate(searches[0].bound())
    if beams is not None:
        losses = beams.losses if np.isfinite(beams.losses).all() else None
        of_beams = BeamBound(searches[1].bound(), beams.norms, losses, beams.loss_parts)
        certificate = replace(certificate, beams=of_beams)

    def is_covered(thetas: Floats) -> bool:
        return bool(np.isfinite(certificate.stability(thetas)).all())

    return replace(certificate, boxes=box_anchors.bound(effort.most_boxes, is_covered))


def _for_weighted_energy(
    search: EnergyAnchors, box_anchors: BoxAnchors, effort: Effort
) -> Certificate:
    """Weights of the groups that span decades make the energy bound loose, where boxes are not.

    So unless the first anchor is enough, a single box is tried for the whole ranges. Failing that,
    the energy bound gets some more constants, and boxes cover where it stays far too loose.
    """
    if not search.is_good_enough():
        whole = box_anchors.single_box(search.anchors[0].inverse_norm)
        if whole is not None:
            return Certificate(search.bound(), whole)
    search.refine(_MOST_WEIGHTED_CONSTANTS)
    energy = search.bound()

    def is_covered(thetas: Floats) -> bool:
        holds = np.isfinite(energy.factors(thetas))
        return bool((holds & (search.overshoots(thetas) <= _WORST_OVERSHOOT)).all())

    return Certificate(energy, box_anchors.bound(effort.most_boxes, is_covered))


def certify(
    full: CertifiableModel, box: ParameterBox, norms: InverseNorms, effort: Effort
) -> Certification:
    """A certificate that holds in all or some of the ranges, if one is found. Collective.

    A `CriticalError` in one of the boxes is passed on.
    """
    if full.no_bound_reason:
        return Certification(no_bound_reason=full.no_bound_reason)
    probes = _probes(box)
    probe_thetas = tabulate(full.operator_thetas, box.names, probes)

    box_anchors = BoxAnchors(full, box, norms, probes, effort.gamma_limits)
    forms = full.energy_forms()
    searches = []
    if forms is None:
        certificate = Certificate(boxes=box_anchors.bound(effort.most_boxes))
    else:
        searches = [EnergyAnchors(full, norms, probe_thetas, effort.leniency)]
        if forms.beams is not None:
            searches.append(
                EnergyAnchors(full, norms, probe_thetas, effort.leniency, of_beams=True)
            )
        for search in searches:
            search.begin()
        if forms.diffuse.is_weighted and searches[0].anchors:
            certificate = _for_weighted_energy(searches[0], box_anchors, effort)
        else:
            certificate = _for_plain_energy(searches, forms.beams, box_anchors, effort)

    failures = [box_anchors.failure, *(search.failure for search in searches)]
    failure = next(filter(None, failures), "")
    if np.isfinite(certificate.stability(probe_thetas)).any():
        return Certification(certificate)
    if failure:
        reason = f"its stability constants could not be computed: {failure}"
    else:
        reason = "its terms are not of a kind for which a bound is known"
    return Certification(no_bound_reason=reason)
