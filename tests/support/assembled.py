"""The discrete ordinates, upwind DG system as a plain matrix, straight from its weak form.

It shares no code with the product: monomials in place of Legendre polynomials, a mass matrix,
unfolded directions, and a loop over cells and edges. A slab is a mesh without y.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
SIDES = {"left": (0, 0), "right": (0, 1), "bottom": (1, 0), "top": (1, 1)}


def directions(polar, azimuthal=None, azimuthal_rule="equal"):
    xi, weights = np.polynomial.legendre.leggauss(polar)
    if azimuthal is None:
        return xi[:, None], weights / 2
    angles = (2 * np.arange(1, azimuthal + 1) - 1) * np.pi / azimuthal
    arcs = np.full(azimuthal, 1 / azimuthal)
    if azimuthal_rule == "gauss":
        nodes, shares = np.polynomial.legendre.leggauss(azimuthal // 4)
        angles = [np.pi / 4 * (2 * quadrant + 1 + x) for quadrant in range(4) for x in nodes]
        arcs = np.tile(shares, 4) / 8
    unit = [
        (np.cos(t) * np.sqrt(1 - z * z), np.sin(t) * np.sqrt(1 - z * z), z)
        for t in angles
        for z in xi
    ]
    return np.array(unit), np.outer(arcs, weights / 2).ravel()


class _Cell:
    def __init__(self, edges, index, degree, cuts):
        self.bounds = [(lines[i], lines[i + 1]) for lines, i in zip(edges, index, strict=True)]
        self.powers = np.array(list(itertools.product(range(degree + 1), repeat=len(edges))))
        self.cuts = cuts

    def rule(self, fixed_axis=None, end=None):
        """Points (axes, count) and weights over the cell, or over one of its edges."""
        rule = [((), 1.0)]
        for axis, (low, high) in enumerate(self.bounds):
            if axis == fixed_axis:
                rule = [((*point, (low, high)[end]), weight) for point, weight in rule]
                continue
            rule = [
                ((*point, a + (b - a) * (t + 1) / 2), weight * w * (b - a) / 2)
                for point, weight in rule
                for a, b in itertools.pairwise([low, *self._cuts_within(axis, point), high])
                for t, w in zip(NODES, WEIGHTS, strict=True)
            ]
        return np.transpose([point for point, _ in rule]), np.array([w for _, w in rule])

    def _cuts_within(self, axis, earlier):
        """A cut is a number, or a function of the earlier coordinates."""
        cuts = (cut(*earlier) if callable(cut) else cut for cut in self.cuts[axis])
        return sorted(cut for cut in cuts if self.bounds[axis][0] < cut < self.bounds[axis][1])

    def basis(self, points, derivative=None):
        values = 1.0
        for axis, (low, high) in enumerate(self.bounds):
            t, n = (2 * points[axis] - low - high) / (high - low), self.powers[:, axis, None]
            slope = n * t ** np.maximum(n - 1, 0) * 2 / (high - low)
            values = values * (slope if axis == derivative else t**n)
        return values


@dataclass
class Assembled:
    matrix: scipy.sparse.csc_matrix
    load: np.ndarray
    mass: scipy.sparse.csr_matrix
    weights: np.ndarray
    integrals: np.ndarray  # Of each basis function, (cells, functions).

    def solve(self):
        """The norm of the angular flux, and the integral of the scalar flux on each cell."""
        flux = scipy.sparse.linalg.spsolve(self.matrix, self.load).reshape(len(self.weights), -1)
        norm = np.sqrt(sum(w * f @ self.mass @ f for w, f in zip(self.weights, flux, strict=True)))
        return norm, ((self.weights @ flux).reshape(self.integrals.shape) * self.integrals).sum(
            axis=1
        )

    def weighted(self):
        """The dense operator in coordinates in which the L2 norm is the Euclidean one."""
        root = np.linalg.inv(scipy.linalg.cholesky(self.mass.toarray()))
        left = np.kron(np.diag(self.weights**0.5), root.T)
        return left @ self.matrix.toarray() @ np.kron(np.diag(self.weights**-0.5), root)


def assemble(
    edges, degree, quadrature, scattering, absorption, source, boundary=None, cuts=((), ())
):
    """Coefficients are functions of the coordinates; an inflow also takes the direction's."""
    velocities, weights = quadrature
    dimension = len(edges)
    conditions = {SIDES[name]: condition for name, condition in (boundary or {}).items()}
    indices = itertools.product(*(range(len(lines) - 1) for lines in edges))
    cells = {index: _Cell(edges, index, degree, cuts) for index in indices}
    size = (degree + 1) ** dimension
    start = {index: number * size for number, index in enumerate(cells)}
    spatial = size * len(cells)
    load, entries = np.zeros((len(weights), spatial)), []

    def add(row, test, column, trial, block):
        r, c = np.indices(block.shape).reshape(2, -1)
        entries.append(
            (row * spatial + start[test] + r, column * spatial + start[trial] + c, block.ravel())
        )

    masses, scatterers, integrals = [], [], []
    for index, cell in cells.items():
        points, dx = cell.rule()
        phi = cell.basis(points)
        own = slice(start[index], start[index] + size)
        masses.append(phi * dx @ phi.T)
        scatterers.append(phi * dx * scattering(*points) @ phi.T)
        integrals.append(phi @ dx)
        collision = scatterers[-1] + phi * dx * absorption(*points) @ phi.T
        gradients = [cell.basis(points, axis) * dx @ phi.T for axis in range(dimension)]
        load[:, own] += phi @ (dx * source(*points))
        for j, v in enumerate(velocities):
            add(j, index, j, index, collision - sum(v[a] * gradients[a] for a in range(dimension)))
        for axis, end in itertools.product(range(dimension), (0, 1)):
            points, ds = cell.rule(axis, end)
            phi = cell.basis(points)
            beyond = tuple(i + (2 * end - 1) * (a == axis) for a, i in enumerate(index))
            for j, v in enumerate(velocities):
                normal = v[axis] * (2 * end - 1)
                if normal >= 0:
                    add(j, index, j, index, normal * phi * ds @ phi.T)
                elif beyond in cells:
                    add(j, index, j, beyond, normal * phi * ds @ cells[beyond].basis(points).T)
                elif conditions.get((axis, end)) == "reflecting":
                    image = np.where(np.arange(len(v)) == axis, -v, v)
                    mirror = np.linalg.norm(velocities - image, axis=1).argmin()
                    add(j, index, mirror, index, normal * phi * ds @ phi.T)
                elif (axis, end) in conditions:
                    load[j, own] -= (
                        normal * phi @ (ds * conditions[axis, end](*points, *v[:dimension]))
                    )

    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    matrix = scipy.sparse.coo_matrix((values, (rows, columns)))
    matrix -= scipy.sparse.kron(
        np.tile(weights, (len(weights), 1)), scipy.sparse.block_diag(scatterers)
    )
    mass = scipy.sparse.block_diag(masses, "csr")
    return Assembled(matrix.tocsc(), load.ravel(), mass, weights, np.array(integrals))
