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
from rbrte_mpi.reduction.protocol import CertifiableModel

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

    certificate = Certificate()
    failure = ""
    forms = full.energy_forms()
    if forms is not None:
        energy_anchors = EnergyAnchors(full, norms, probe_thetas, effort.leniency)
        certificate = Certificate(energy_anchors.bound())
        failure = energy_anchors.failure
    if forms is not None and forms.beams is not None:
        _, beam_norms, losses, loss_parts = forms.beams
        beam_anchors = EnergyAnchors(full, norms, probe_thetas, effort.leniency, of_beams=True)
        finite_losses = losses if np.isfinite(losses).all() else None
        beams = BeamBound(beam_anchors.bound(), beam_norms, finite_losses, loss_parts)
        certificate = replace(certificate, beams=beams)
        failure = failure or beam_anchors.failure
    box_anchors = BoxAnchors(full, box, norms, probes, effort.gamma_limits)
    certificate = replace(certificate, boxes=box_anchors.bound(certificate, effort.most_boxes))
    failure = box_anchors.failure or failure

    if np.isfinite(certificate.stability(probe_thetas)).any():
        return Certification(certificate)
    if failure:
        reason = f"its stability constants could not be computed: {failure}"
    else:
        reason = "its terms are not of a kind for which a bound is known"
    return Certification(no_bound_reason=reason)
