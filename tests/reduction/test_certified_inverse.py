"""The certificate of tiny transport problems, against the norms of their dense inverses."""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.reduction.offline.inverse_norms import InverseNorms
from rbrte_mpi.reduction.offline.stability import certify
from rbrte_mpi.training.effort import certificate_effort

from support import whole_vectors
from support.problems import slab, square
from support.random_problems import RandomProblem
from support.tiers import quick_first


def certified(stated):
    """The certificate, how many eigenvalues it took, and its ratios to the truth."""
    problem = rb.load_problem(stated)
    computed = {}
    with open_transport(problem, Communicator()) as transport:
        full = AffineTransport(transport)
        effort = certificate_effort(problem)
        norms = InverseNorms(full, {}, lambda step: None, computed.update, effort.looseness)
        certificate = certify(full, problem.box, norms, effort).certificate
        units = np.eye(whole_vectors.size_of(full))
        terms = [
            [whole_vectors.image(full, term, unit) for unit in units]
            for term in range(len(full.operator_thetas))
        ]
    points = np.vstack([problem.box.corners(), problem.box.random(8, 0)])
    thetas = tabulate(full.operator_thetas, problem.box.names, points)
    least_singular_values = np.linalg.svd(np.tensordot(thetas, terms, 1), compute_uv=False)[:, -1]
    if certificate is None:
        return None, len(computed), np.zeros(0)
    return certificate, len(computed), certificate.stability(thetas) * least_singular_values


WATER = {"absorption": [0.01, 0.02, 0.2], "scattering": [[1, 2, 0.5], [0, 2, 3], [0, 0.1, 5]]}
STEEL = {"absorption": [0.1, 0.3, 1], "scattering": [[2, 0.3, 0], [0, 3, 0.1], [0, 0, 1]]}


@pytest.mark.parametrize("phase", quick_first(1, [{"henyey_greenstein": 0.5}, "isotropic"]))
@pytest.mark.parametrize("least_density", [0.5, 0])
def test_groups_without_fission_need_few_constants(phase, least_density):
    regions = [
        WATER | {"density": "w", "phase": phase, "source": 1},
        STEEL | {"density": "s", "boxes": [[1, 2]]},
    ]
    parameters = {"w": [least_density, 2], "s": [0.5, 2]}
    certificate, count, ratios = certified(
        slab(*regions, groups=3, length=3, cells=3, parameters=parameters)
    )
    assert (certificate.boxes is None or len(certificate.boxes.anchors) == 1) and count <= 17
    assert ratios.min() >= 1 and ratios.max() < 100


def test_a_box_serves_where_the_groups_weights_span_decades():
    region = {"scattering": [[1, 1], [0, 10]], "absorption": 1e-6, "density": "d", "source": 1}
    _, count, ratios = certified(slab(region, groups=2, cells=3, parameters={"d": [0.9, 1.1]}))
    assert count <= 6 and ratios.min() >= 1 and ratios.max() < 3


def test_a_weight_that_touches_zero_between_the_probes_keeps_its_bound():
    regions = {"scattering": 1, "source": 1}, {"absorption": "0.001 * abs(m)", "boxes": [[0, 0.5]]}
    certificate, _, _ = certified(slab(*regions, cells=4, parameters={"m": [-1, 2]}))
    assert not certificate.energy.anchors.min(axis=0).all()


@pytest.mark.slow
@pytest.mark.parametrize("dsa", ["mip", "none"])
def test_loose_solves_do_not_miss_one_thick_cell_among_many(dsa):
    regions = {"absorption": 1, "source": 1}, {"scattering": "s", "boxes": [[200, 201]]}
    stated = slab(*regions, length=400, cells=400, polar=16, parameters={"s": [1000, 1000]})
    norms = []
    for solver in ({"method": "direct"}, {"method": "gmres", "dsa": dsa}):
        model = rb.train(stated | {"solver": solver, "training": {"max_dimension": 1}})
        ((ritz_value, margin),) = model._record.history.eigenvalues.values()
        norms.append((ritz_value, ritz_value + margin))
    (by_direct, _), (_, by_iteration) = norms
    assert by_iteration >= by_direct > 2


@pytest.mark.parametrize("seed", range(3))
def test_round_off_is_no_coercivity(seed):
    scattering = np.random.default_rng(seed).random((3, 3)).round(1) + 0.1
    regions = [
        {"scattering": (scattering + scattering.T).tolist(), "source": 1},
        {"absorption": 1, "boxes": [["t", 1, 0, 1]]},
    ]
    stated = square(*regions, groups=3, azimuthal=4, parameters={"t": [0.3, 0.7]})
    certificate, _, _ = certified(
        stated | {"mesh": {"x": [0, "t", 1], "nx": 1, "y": [0, 1], "ny": 1}}
    )
    assert certificate is None


def test_groups_with_a_size_in_2d_have_a_bound():
    stated = square(
        WATER | {"source": 1}, STEEL | {"boxes": [["t", 1, 0, 1]]}, groups=3, azimuthal=4
    )
    stated |= {"mesh": {"x": [0, "t", 1], "nx": 1, "y": [0, 1], "ny": 1}}
    _, count, ratios = certified(stated | {"parameters": {"t": [0.3, 0.7]}})
    assert count == 0 and ratios.min() >= 1


@pytest.mark.parametrize("ground", [{"diffuse": "r"}, {"specular": "r"}])
def test_the_bound_under_a_beam_over_wide_ranges(ground):
    cloud = {"density": "d", "total": 1, "scattering": 0.99, "phase": {"henyey_greenstein": 0.8}}
    stated = slab(
        {"scattering": 1},
        cloud | {"boxes": [[0.2, 0.8]]},
        cells=5,
        polar=8,
        boundary={"left": {"beam": 1, "cosine": "c"}, "right": ground},
        parameters={"d": [0.5, 60], "c": [0.15, 1], "r": [0, 0.8]},
    )
    _, _, ratios = certified(stated)
    assert ratios.min() >= 1 and ratios.max() < 300


@pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
@pytest.mark.parametrize("seed", quick_first(0, range(400, 440)))
def test_random_problems(seed):
    _, _, ratios = certified(RandomProblem(seed, dimension=1 + seed % 2).stated())
    assert not (ratios < 1).any()
