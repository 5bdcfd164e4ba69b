"""What the energy form and the envelope promise, against the dense terms of tiny slabs."""

from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator

from support import whole_vectors
from support.problems import slab

# A material's totals, and its scattering as [from][to].
THICK = [1000], [[900]]
NEGATIVE_SELF_SCATTER = [1], [[-0.5]]
ROW_ABOVE_TOTAL = [1], [[1.2]]
BOTH_IN_TWO_GROUPS = [1, 2], [[-0.3, 1.5], [0.1, 2.2]]

both_sources = pytest.mark.parametrize("boundary", [{}, {"left": {"beam": 1, "cosine": 0.25}}])


@contextmanager
def affine_slab(material, boundary):
    """A slab of the material whose density is the parameter."""
    totals, scattering = material
    lines = [f"NUM_GROUPS {len(totals)}", "NUM_MOMENTS 1", "SIGMA_T_BEGIN"]
    lines += [f"{group} {total}" for group, total in enumerate(totals)]
    lines += ["SIGMA_T_END", "TRANSFER_MOMENTS_BEGIN"]
    for (source, target), value in np.ndenumerate(scattering):
        lines.append(f"M_GFROM_GTO_VAL 0 {source} {target} {value}")
    Path("data.xs").write_text("\n".join([*lines, "TRANSFER_MOMENTS_END", ""]))

    region = {"material": "data", "density": "rho", "source": 1}
    tables = {"library": "data.xs", "parameters": {"rho": [1, 2]}, "boundary": boundary}
    with open_transport(rb.load_problem(slab(region, cells=2, **tables)), Communicator()) as model:
        yield AffineTransport(model)


def dense(operator, size):
    return np.transpose([operator(unit) for unit in np.eye(size)])


def streaming_and_collisions(full):
    return [
        dense(lambda v, term=term: whole_vectors.image(full, term, v), whole_vectors.size_of(full))
        for term in (0, 1)
    ]


@both_sources
@pytest.mark.parametrize("material", [THICK, NEGATIVE_SELF_SCATTER])
def test_an_energy_form_bounds_its_part_from_both_sides(material, boundary):
    with affine_slab(material, boundary) as full:
        form, beams = full.energy_forms()
        assert form.weights.tolist() == [[0, 1]]
        part = dense(form.combination(np.ones(1)), whole_vectors.size_of(full))
        one_way = streaming_and_collisions(full)[1] - part
    eigenvalues = np.linalg.eigvalsh(part)
    noise = 1e-12 * eigenvalues.max()
    np.testing.assert_allclose(part, part.T, atol=noise)
    least = min(form.coercivity.min(), beams.form.coercivity.min() if beams else np.inf)
    assert 0 < least == pytest.approx(eigenvalues.min())
    assert form.part_norms[0] >= eigenvalues.max() - noise
    assert (beams.norms[1] if beams else 0) == pytest.approx(np.linalg.norm(one_way, 2), abs=noise)


@pytest.mark.parametrize("material", [ROW_ABOVE_TOTAL, BOTH_IN_TWO_GROUPS])
def test_data_that_can_gain_energy_have_no_energy_form(material):
    with affine_slab(material, {}) as full:
        assert full.energy_forms() is None


@both_sources
@pytest.mark.parametrize("material", [NEGATIVE_SELF_SCATTER, ROW_ABOVE_TOTAL, BOTH_IN_TWO_GROUPS])
def test_the_envelope_encloses_data_of_any_sign(material, boundary):
    with affine_slab(material, boundary) as full:
        left, right = (
            dense(side, whole_vectors.size_of(full)) for side in full.envelope(np.array([0, 0.5]))
        )
        change = 0.5 * streaming_and_collisions(full)[1]
    # With W = L Lᵀ on either side, K = L⁻¹ (change) L⁻ᵀ.
    left_inverse = np.linalg.inv(np.linalg.cholesky(left))
    right_inverse = np.linalg.inv(np.linalg.cholesky(right))
    assert np.linalg.norm(left_inverse @ change @ right_inverse.T, 2) == pytest.approx(1)
