"""Problems 1 and 3 of Kobayashi, Sugimura and Nagaya, NEA/NSC/DOC(2000)4.

The values are theirs, as tabulated by the ANTS project. Case i only absorbs, and its values are
exact. Case ii scatters half, and its values are from Monte Carlo, with standard deviations of up to
0.05% within 45 cm of the mirrors, 0.33% within 55 cm and 0.9% beyond.

The slow tests check every published point, and print our value over theirs.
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


CASES = ("i", "ii")

# The relative error that is allowed with 64 × 32 directions, by a point's largest coordinate. From
# far away few of the directions see the source, so these are limits on ray effects, and not the
# accuracy that the benchmark could show. Each is the largest error measured, rounded up. The solve
# is deterministic, so they need no room for noise. In case ii each is over ten standard deviations
# of the published values, whose noise therefore explains little of it.
TOLERANCES = {
    "i": {45: 0.025, 55: 0.12, 95: 0.26},
    "ii": {45: 0.015, 55: 0.05, 95: 0.10},
}


def tolerance(case, point):
    return next(allowed for reach, allowed in TOLERANCES[case].items() if max(point) <= reach)


def benchmark(number, case, points):
    """The problem without any counts, with an output at each of the points."""
    shield, void, source = rb.load_problem("duct").to_dict()["region"]
    scattering_ratio = 0.5 if case == "ii" else 0.0
    for region, total in ((shield, 0.1), (void, 1e-4), (source, 0.1)):
        region |= {"total": total, "scattering": scattering_ratio * total}
    lengths = (60, 100, 60)
    if number == 1:
        lengths = (100, 100, 100)
        void["boxes"] = [0, 50] * 3
    return {
        "mesh": {axis: [0, length] for axis, length in zip("xyz", lengths, strict=True)},
        "region": [shield, void, source],
        "boundary": dict.fromkeys(["left", "bottom", "back"], "reflecting"),
        "output": [{"name": str(point), "kind": "point", "at": point} for point in points],
        "solver": {"tolerance": 1e-10},
    }


def over_published(number, case, points, outputs):
    column = CASES.index(case)
    return {point: outputs[str(point)] / PUBLISHED[number][point][column] for point in points}


def ratios(number, case, azimuthal, polar, points, cells_in_10_cm=5):
    """Our ρ over the published one, at each of the points."""
    stated = benchmark(number, case, points)
    stated["angles"] = {"azimuthal": azimuthal, "polar": polar}
    for axis in "xyz":
        stated["mesh"][f"n{axis}"] = stated["mesh"][axis][-1] // 10 * cells_in_10_cm
    return over_published(number, case, points, rb.solve(stated).outputs)


def test_in_and_beside_the_source_with_few_directions():
    found = ratios(3, "i", 16, 8, [(5, 5, 5), (5, 15, 5)], cells_in_10_cm=3)
    np.testing.assert_allclose(list(found.values()), 1, atol=0.025)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the output .* is negative")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("number", [1, 3])
def test_every_published_point(number, case):
    points = list(PUBLISHED[number])
    coarse = ratios(number, case, 16, 8, points)
    fine = ratios(number, case, 64, 32, points)
    for point in points:
        print(number, case, point, f"{coarse[point]:.3f} {fine[point]:.3f}")

    too_far = {
        point: ratio
        for point, ratio in fine.items()
        if not abs(ratio - 1) <= tolerance(case, point)
    }
    assert not too_far
    # Ray effects fade as directions are added, and an error of the model would not. The mean error
    # was measured to fall by a factor of about 7 or more.
    coarse_error = np.mean([abs(ratio - 1) for ratio in coarse.values()])
    fine_error = np.mean([abs(ratio - 1) for ratio in fine.values()])
    assert fine_error < coarse_error / 6


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("number", [1, 3])
def test_every_published_point_to_a_stated_accuracy(number, case):
    points = list(PUBLISHED[number])
    solution = rb.solve(
        benchmark(number, case, points) | {"accuracy": 0.03}, progress=print, estimate=True
    )
    found = over_published(number, case, points, solution.outputs)
    estimated = max(
        solution.discretization_errors[name] / value for name, value in solution.outputs.items()
    )
    worst = max(abs(ratio - 1) for ratio in found.values())
    seconds = solution.seconds["total"]
    print(f"{number} {case}: {worst:.1%} off, estimated {estimated:.1%}, in {seconds:.0f} s")
    np.testing.assert_allclose(list(found.values()), 1, atol=0.03)
