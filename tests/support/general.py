"""Groups, anisotropy, beams and surfaces as one plain matrix, from the weak form.

Like `assembled`, it shares no code with the product. It has no harmonics: each pair of unfolded
directions scatters by the phase function's own series. Coefficients are constant in a cell.
"""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse import kron
from scipy.special import eval_legendre

from support.assembled import _Cell, directions

SIDES = ["left", "right", "bottom", "top", "back", "front"]


def fresnel(cosine, index):
    """From the angles, into a medium of this relative index."""
    angle = np.arccos(min(cosine, 1 - 1e-15))
    if index == 1 or np.sin(angle) >= index:
        return float(index != 1)
    other = np.arcsin(np.sin(angle) / index)
    difference, total = angle - other, angle + other
    return (
        (np.sin(difference) / np.sin(total)) ** 2 + (np.tan(difference) / np.tan(total)) ** 2
    ) / 2


class Spatial:
    """Matrices on the monomials of all cells."""

    def __init__(self, edges, degree):
        indices = list(itertools.product(*(range(len(x) - 1) for x in edges)))
        cells = {index: _Cell(edges, index, degree, [()] * len(edges)) for index in indices}
        self.centres = np.array([np.mean(cell.bounds, axis=1) for cell in cells.values()])
        self.size, count = (degree + 1) ** len(edges), len(cells)
        masses, integrals = [], []
        self.entering = np.zeros((2 * len(edges), count, self.size, count, self.size))
        self.on_side, self.side_integrals = 0 * self.entering, np.zeros(self.entering.shape[:3])
        for n, (index, cell) in enumerate(cells.items()):
            points, dx = cell.rule()
            phi = cell.basis(points)
            masses.append(phi * dx @ phi.T)
            integrals.append(phi @ dx)
            for side, matrix in enumerate(self.entering):  # For the directions that enter there.
                axis, end = divmod(side, 2)
                matrix[n, :, n] = (2 * end - 1) * cell.basis(points, axis) * dx @ phi.T
                (before, ds), (after, _) = cell.rule(axis, end), cell.rule(axis, 1 - end)
                matrix[n, :, n] += cell.basis(after) * ds @ cell.basis(after).T
                upwind = tuple(i + (2 * end - 1) * (a == axis) for a, i in enumerate(index))
                test = cell.basis(before) * ds
                if upwind in cells:
                    matrix[n, :, indices.index(upwind)] = -test @ cells[upwind].basis(before).T
                else:
                    self.on_side[side, n, :, n] = test @ cell.basis(before).T
                    self.side_integrals[side, n] = test.sum(axis=1)
        self.masses, self.integrals = masses, np.array(integrals)

    def mass(self, factors):
        return scipy.sparse.block_diag([f * m for f, m in zip(factors, self.masses, strict=True)])

    @staticmethod
    def flat(blocks):
        return scipy.sparse.csr_matrix(blocks.reshape(blocks.shape[0] * blocks.shape[1], -1))


def _beam(side, stated):
    """Its direction within, and the share that the surface turns away."""
    (axis, end), index = divmod(side, 2), stated.get("refractive_index", 1)
    cosine = stated.get("cosine", 1)
    normal = np.roll([(1 - 2 * end) * cosine, (1 - cosine**2) ** 0.5, 0], axis)
    vector = np.array(stated.get("direction", normal), float)
    vector /= np.linalg.norm(vector)
    within = vector / index
    within[axis] = 0
    within[axis] = (1 - 2 * end) * (1 - within @ within) ** 0.5
    return within, fresnel(abs(vector[axis]), index)


def solve_general(edges, degree, angles, order, material, boundary):
    """The integral of ρ on each (group, cell), and what escapes by each (side, group).

    `material(*centre)` gives the total, the [l][from][to] moments up to order + 1, the fission
    matrix and the source. `boundary` is as in a problem file, with numbers.
    """
    dimension, space = len(edges), Spatial(edges, degree)
    velocities, weights = directions(angles["polar"], angles.get("azimuthal"))
    velocities, count = np.pad(velocities, ((0, 0), (0, 3 - velocities.shape[1]))), len(weights)
    sides = [boundary.get(name, {}) for name in SIDES[: 2 * dimension]]
    sides = [{"specular": 1} if side == "reflecting" else side for side in sides]
    beams = {s: _beam(s, side) for s, side in enumerate(sides) if "beam" in side}
    flips = [
        np.append(x, [1] * (3 - dimension)) for x in itertools.product((1, -1), repeat=dimension)
    ]
    images = np.unique([v * flip + 0.0 for v, _ in beams.values() for flip in flips], axis=0)
    velocities = np.vstack([velocities, images.reshape(-1, 3)])
    weights = np.append(weights, np.ones(len(images)))
    is_diffuse = np.arange(len(velocities)) < count

    def find(vector, diffuse):
        return np.where(is_diffuse == diffuse, np.abs(velocities - vector).sum(axis=1), 9).argmin()

    totals, moments, fission, sources = map(
        np.array, zip(*(material(*x) for x in space.centres), strict=True)
    )
    groups = totals.shape[1]
    peaks = np.einsum("cgg->cg", moments[:, order + 1])
    matrix, load = 0, np.zeros((groups, len(weights), space.integrals.size))
    for to, source in itertools.product(range(groups), repeat=2):
        place = scipy.sparse.coo_matrix(([1], ([to], [source])), (groups, groups))
        if to == source:
            matrix += kron(
                kron(place, np.eye(len(weights))), space.mass(totals[:, to] - peaks[:, to])
            )
        for n in range(order + 1):
            values = eval_legendre(n, velocities[:, 0])
            turns = (
                np.outer(values, values)
                if dimension == 1
                else eval_legendre(n, velocities @ velocities.T)
            )
            factors = (
                moments[:, n, source, to]
                - (to == source) * peaks[:, to]
                + (n == 0) * fission[:, source, to]
            )
            matrix -= kron(
                kron(place, (2 * n + 1) * is_diffuse[:, None] * turns * weights),
                space.mass(factors),
            )
    load += is_diffuse[:, None] * (sources.T[:, :, None] * space.integrals).reshape(groups, 1, -1)
    leaving, turned_away = [], np.zeros((len(sides), groups))
    for s, side in enumerate(sides):
        normal = velocities[:, s // 2] * (2 * (s % 2) - 1)
        inwards, outwards = np.maximum(-normal, 0), np.maximum(normal, 0)
        specular, diffuse = side.get("specular", 0), side.get("diffuse", 0)
        smooth = np.array([fresnel(abs(x), 1 / side.get("refractive_index", 1)) for x in normal])
        shares = specular + (1 - specular - diffuse) * smooth
        returned = (
            diffuse * np.outer(is_diffuse, weights * outwards) / (weights * outwards @ is_diffuse)
        )
        for j, vector in enumerate(velocities):
            returned[j, find(vector * (1 - 2 * (np.arange(3) == s // 2)), is_diffuse[j])] += shares[
                j
            ]
        streaming = kron(np.diag(inwards), space.flat(space.entering[s]))
        matrix += kron(
            np.eye(groups),
            streaming - kron(inwards[:, None] * returned, space.flat(space.on_side[s])),
        )
        entering = np.outer(np.broadcast_to(side.get("inflow", 0), groups), inwards * is_diffuse)
        if s in beams:
            entering[:, find(beams[s][0], False)] += np.multiply(side["beam"], 1 - beams[s][1])
            turned_away[s] = (
                np.multiply(side["beam"], beams[s][1]) * space.side_integrals[s, :, 0].sum()
            )
        load += entering[..., None] * space.side_integrals[s].ravel()
        leaving.append(
            np.outer(weights * outwards * (1 - shares - diffuse), space.side_integrals[s])
        )
    flux = scipy.sparse.linalg.spsolve(matrix.tocsc(), load.ravel()).reshape(load.shape)
    rho = ((weights @ flux).reshape(groups, *space.integrals.shape) * space.integrals).sum(axis=2)
    return rho, np.einsum("sdn,gdn->sg", leaving, flux) + turned_away
