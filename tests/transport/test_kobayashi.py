"""Problems 1 and 3 of Kobayashi, Sugimura and Nagaya, NEA/NSC/DOC(2000)4.

Each test prints our value over theirs, at every published point.
"""

import numpy as np
import pytest

import rbrte_mpi as rb

# At each point, ρ without scattering (exact) and with half of σ_t scattering (Monte Carlo).
PUBLISHED = {
    1: {
        (5, 5, 5): (5.95659, 8.2926),
        (5, 15, 5): (1.37185, 1.87028),
        (5, 25, 5): (0.500871, 0.713986),
        (5, 35, 5): (0.252429, 0.384685),
        (5, 45, 5): (0.15026, 0.253984),
        (5, 55, 5): (0.0595286, 0.13722),
        (5, 65, 5): (0.0153283, 0.0465913),
        (5, 75, 5): (0.00417689, 0.0158766),
        (5, 85, 5): (0.00118533, 0.00547036),
        (5, 95, 5): (0.000346846, 0.00185082),
        (15, 15, 15): (0.470754, 0.663233),
        (25, 25, 25): (0.169968, 0.268828),
        (35, 35, 35): (0.0868334, 0.156683),
        (45, 45, 45): (0.0525132, 0.104405),
        (55, 55, 55): (0.0133378, 0.0302145),
        (65, 65, 65): (0.00145867, 0.00406555),
        (75, 75, 75): (0.000175364, 0.000586124),
        (85, 85, 85): (2.24607e-05, 8.66059e-05),
        (95, 95, 95): (3.01032e-06, 1.12892e-05),
        (15, 55, 5): (0.0550247, 0.12789),
        (25, 55, 5): (0.0480754, 0.113582),
        (35, 55, 5): (0.0396765, 0.0959578),
        (45, 55, 5): (0.0316366, 0.0782701),
        (55, 55, 5): (0.0235303, 0.056703),
        (65, 55, 5): (0.00583721, 0.0188631),
        (75, 55, 5): (0.00156731, 0.00646624),
        (85, 55, 5): (0.000453113, 0.00228099),
        (95, 55, 5): (0.000137079, 0.000793924),
    },
    3: {
        (5, 5, 5): (5.95659, 8.61578),
        (5, 15, 5): (1.37185, 2.1613),
        (5, 25, 5): (0.500871, 0.893784),
        (5, 35, 5): (0.252429, 0.478052),
        (5, 45, 5): (0.15026, 0.289424),
        (5, 55, 5): (0.0991726, 0.192698),
        (5, 65, 5): (0.0422623, 0.104982),
        (5, 75, 5): (0.0114703, 0.0337544),
        (5, 85, 5): (0.00324662, 0.0108158),
        (5, 95, 5): (0.000948324, 0.00339632),
        (15, 55, 5): (0.0245041, 0.0672147),
        (25, 55, 5): (0.00454477, 0.0221799),
        (35, 55, 5): (0.0014296, 0.00990646),
        (45, 55, 5): (0.000264846, 0.00339066),
        (55, 55, 5): (9.1421e-05, 0.00105629),
        (5, 95, 35): (3.27058e-05, 0.000344804),
        (15, 95, 35): (2.68415e-05, 0.000291825),
        (25, 95, 35): (1.70019e-05, 0.000205793),
        (35, 95, 35): (3.37981e-05, 0.000262086),
        (45, 95, 35): (6.04893e-06, 0.000105367),
        (55, 95, 35): (3.3646e-06, 4.44962e-05),
    },
}


def ratios(number, scatters, azimuthal, polar):
    points, ratio = PUBLISHED[number], 0.5 * scatters
    stated = rb.load_problem("duct").to_dict() | {
        "parameters": {},
        "angles": {"azimuthal": azimuthal, "polar": polar},
    }
    for region, total in zip(stated["region"], (0.1, 1e-4, 0.1), strict=True):
        region |= {"total": total, "scattering": ratio * total}
    stated["mesh"] |= {"nx": 30, "ny": 50, "nz": 30}
    if number == 1:
        stated["mesh"] |= {"x": [0, 100], "nx": 50, "z": [0, 100], "nz": 50}
        stated["region"][1]["boxes"] = [0, 50] * 3
    stated["output"] = [{"name": str(point), "kind": "point", "at": point} for point in points]
    found = rb.solve(stated | {"solver": {"tolerance": 1e-10}}).outputs
    return {point: found[str(point)] / values[scatters] for point, values in points.items()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the output .* is negative")
@pytest.mark.parametrize("scatters", [False, True])
@pytest.mark.parametrize("number", [1, 3])
def test_near_the_source_and_along_the_first_leg(number, scatters):
    coarse, fine = (ratios(number, scatters, *angles) for angles in ((16, 8), (64, 32)))
    for point in fine:
        print(number, "ii" if scatters else "i", point, f"{coarse[point]:.2f} {fine[point]:.2f}")
    near = [ratio for (x, y, z), ratio in fine.items() if x == z == 5 and y <= 45]
    np.testing.assert_allclose(near, 1, atol=0.05)
