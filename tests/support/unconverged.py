"""Seeded random problems on coarse and fine discretisations, and the same on a far finer one.

The finer one is laid out by brute force, and shares no code with the package `accuracy`.
"""

import copy

import numpy as np

import rbrte_mpi as rb

AXES = "xyz"
SIDES = [("left", "right"), ("bottom", "top"), ("back", "front")]
GRID = 8  # Boxes end on eighths of the domain.


def _log_uniform(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _box(random, lengths, widest=4, grid=GRID):
    ends = []
    for length in lengths:
        width = random.integers(1, max(1, widest * grid // GRID) + 1)
        start = random.integers(0, grid - width + 1)
        ends += [float(length * start / grid), float(length * (start + width) / grid)]
    return ends


def _material(random, total, groups, largest_g):
    ratio = float(random.choice([0, 0.3, 0.6, 0.9, 0.99, 0.999]))
    material = {"total": total, "scattering": total * ratio}
    if groups == 2:
        material["total"] = [total, 2 * total]
        material["scattering"] = [
            [0.6 * ratio * total, 0.4 * ratio * total],
            [0, 2 * ratio * total],
        ]
    if largest_g and ratio:
        material["phase"] = {"henyey_greenstein": float(random.uniform(0.3, largest_g))}
    return material


def _boundary(random, dimension, source):
    boundary = {}
    for sides in SIDES[:dimension]:
        for side in sides:
            kinds = [{}, {"reflecting": True}, {"diffuse": 0.4}, {"refractive_index": 1.4}]
            chances = [0.6, 0.15, 0.1, 0.15] if dimension < 3 else [0.7, 0.2, 0.1, 0]
            boundary[side] = kinds[random.choice(4, p=chances)]
    if "reflecting" in boundary["right"]:
        boundary["right"] = {}
    for side in ("top", "front") if dimension == 3 else ():
        boundary[side].pop("reflecting", None)  # Facing mirrors would make the reference too slow.
    if source in ("inflow", "beam"):
        boundary["left"].pop("reflecting", None)
        boundary["left"][source] = 1
    if source == "beam":
        cosine = float(random.uniform(0.1 if dimension == 1 else 0.5, 1))
        sine = (1 - cosine**2) ** 0.5
        boundary["left"] |= (
            {"cosine": cosine} if dimension == 1 else {"direction": [cosine, sine, 0]}
        )
    return boundary


def problem(seed, dimension):
    """A problem with all its counts."""
    random = np.random.default_rng([dimension, seed])
    lengths = [float(random.choice([2, 4, 8])) for _ in range(dimension)]
    groups = int(random.choice([1, 2], p=[0.8, 0.2]))
    is_anisotropic = random.random() < [0.5, 0.25, 0.15][dimension - 1]
    largest_g = [0.9, 0.7, 0.5][dimension - 1] * is_anisotropic
    total = _log_uniform(random, 0.3, [60, 20, 8][dimension - 1]) / max(lengths)
    regions = [_material(random, total, groups, largest_g)]
    grid = GRID if dimension < 3 else 4
    for _ in range(random.integers(0, 3)):
        material = _material(random, total * _log_uniform(random, 0.01, 5), groups, largest_g)
        regions.append(material | {"boxes": [_box(random, lengths, 6, grid)]})
    if dimension == 2 and random.random() < 0.2:
        x, y = (float(length * random.uniform(0.3, 0.7)) for length in lengths)
        disc = f"(x - {x})**2 + (y - {y})**2 < {(min(lengths) / 4) ** 2}"
        regions.append(_material(random, 3 * total, groups, 0) | {"where": disc})

    source = str(random.choice(["box", "smooth", "inflow", "beam"], p=[0.4, 0.2, 0.2, 0.2]))
    if source == "box":
        regions.append(regions[0] | {"boxes": [_box(random, lengths, 2, grid)], "source": 1})
    if source == "smooth":
        terms = [
            f"(({a} - {random.uniform(0, x)}) / {x / 6})**2"
            for a, x in zip(AXES, lengths, strict=False)
        ]
        regions = [region | {"source": f"exp(-({' + '.join(terms)}))"} for region in regions]

    per_box = int(random.choice([[1, 2, 8], [1, 2, 3], [1, 2, 3]][dimension - 1]))
    mesh = {
        "degree": int(
            random.choice([[0, 1, 1, 2, 3], [0, 1, 1, 1, 2], [0, 1, 1, 1]][dimension - 1])
        )
    }
    for axis, length in zip(AXES, lengths, strict=False):
        mesh |= {axis: [0, length], f"n{axis}": grid * per_box}
    if dimension == 1:
        rule = str(random.choice(["gauss-legendre", "double-gauss"]))
        angles = {"polar": int(random.choice([4, 8, 16, 32])), "rule": rule}
    else:
        counts = [[(8, 2), (16, 4), (24, 6), (48, 12)], [(8, 4), (16, 8), (24, 12)]][dimension - 2]
        azimuthal, polar = counts[random.integers(len(counts))]
        angles = {"azimuthal": azimuthal, "polar": polar, "order": min(polar - 1, 5)}

    outputs = [
        {"name": "mean", "boxes": [_box(random, lengths, 2, grid)]},
        {"name": "point", "kind": "point", "at": [float(x * random.random()) for x in lengths]},
        {"name": "leakage", "kind": "leakage", "side": "right"},
        {"name": "integral", "kind": "integral"},
        {"name": "current", "kind": "current", "plane": {"x": lengths[0] / 2}, "sense": "+"},
    ]
    return {
        "groups": groups,
        "mesh": mesh,
        "angles": angles,
        "region": regions,
        "boundary": _boundary(random, dimension, source),
        "output": outputs,
    }


def with_ranges(stated, seed):
    """A slab with its densities, its beam's cosine and its ground's albedo as parameters."""
    stated = copy.deepcopy(stated)
    width = float(np.random.default_rng(seed).choice([1.3, 2, 4]))
    ranges = stated["parameters"] = {}
    for index, region in enumerate(stated["region"]):
        region["density"] = f"d{index}"
        ranges[f"d{index}"] = [1 / width, width**0.5]
    for side, key, limits in (("left", "cosine", [0.1, 1]), ("right", "diffuse", [0, 0.8])):
        if key in stated["boundary"][side]:
            stated["boundary"][side][key] = key
            ranges[key] = limits
    return stated


def reference(stated):
    """The same problem on a mesh that is graded towards every line on which a box may end."""
    dimension = sum(axis in stated["mesh"] for axis in AXES)
    shares = [
        np.concatenate([np.geomspace(1e-4, 0.05, 7), np.linspace(0.1, 0.5, 9)]),
        np.array([0.1, 0.5]),
        np.array([0.2]),
    ][dimension - 1]
    in_box = np.unique(np.concatenate([[0], shares, 1 - shares]))
    grid = GRID if dimension < 3 else 4
    finer = copy.deepcopy(stated)
    finer["mesh"]["degree"] = 3 if dimension < 3 else 2
    for axis in AXES[:dimension]:
        length = stated["mesh"][axis][-1]
        lines = np.append(np.add.outer(np.arange(grid), in_box), grid) * length / grid
        finer["mesh"] |= {axis: lines.tolist(), f"n{axis}": 1}
    finer["angles"] = [
        {"polar": 128, "rule": "double-gauss"},
        {"azimuthal": 192, "polar": 24, "order": 8},
        {"azimuthal": 80, "polar": 40, "order": 4},
    ][dimension - 1]
    finer["solver"] = {"tolerance": 1e-10 if dimension == 1 else 1e-8, "max_sweeps": 3000}
    return finer


def true_outputs(stated):
    return rb.solve(reference(stated), estimate=False).outputs
