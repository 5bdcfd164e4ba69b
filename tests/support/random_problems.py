"""Seeded small problems over all features, each with the plain matrix's solution."""

import numpy as np

from support.general import SIDES, solve_general

PARAMETERS = {"rho": [0.8, 1.25], "g": [0.3, 0.7], "t": [0.4, 0.7], "r": [0.1, 0.5]}


class RandomProblem:
    """Two materials, of which the second lies beyond a break point of x."""

    def __init__(self, seed, dimension=None):
        self.random = random = np.random.default_rng([21, seed])
        self.dimension = dimension = dimension or 1 + seed % 3
        self.groups = int(random.choice([1, 1, 2, 3] if dimension < 3 else [1, 2]))
        self.degree = int(random.choice([[1, 2, 3], [0, 1, 1], [0, 1, 1]][dimension - 1]))
        self.counts = [[3, 4], [2, 2], [1, 1]][dimension - 1]
        self.angles = [{"polar": 6}, {"polar": 3, "azimuthal": 8}, {"polar": 2, "azimuthal": 4}][
            dimension - 1
        ]
        self.limit = self.angles["polar"] - 1
        self.edge = "t" if random.random() < 0.4 else 0.5
        self.phase = random.choice(["isotropic", "rayleigh", "fixed", "varying"])
        shape, lower = (2, self.groups, self.groups), np.tri(self.groups, k=-1)
        self.scattering = random.uniform(0.2, 1, shape) * (1 - lower * (random.random() < 0.5))
        self.absorption = random.uniform(0.2, 1, shape[:2])
        self.nu_fission = random.uniform(0.1, 0.3, self.groups) * (random.random() < 0.3)
        self.source = random.random(self.groups)
        self.boundary = {name: self._side(side) for side, name in enumerate(SIDES[: 2 * dimension])}

    def _side(self, side):
        random, stated = self.random, {}
        if random.random() < 0.2:
            return "reflecting"
        options = {"diffuse": "r", "specular": 0.3, "inflow": random.random(self.groups).tolist()}
        if self.dimension > 1:  # A slab's Fresnel side has a quadrature of its own.
            options["refractive_index"] = 1.2
        stated = {key: value for key, value in options.items() if random.random() < 0.3}
        if side < 3 and random.random() < 0.3:
            stated["beam"] = random.random(self.groups).tolist()
            direction = random.uniform(-0.5, 0.5, 3)
            direction[side // 2] = 1 - 2 * (side % 2)
            stated |= {"cosine": "g"} if self.dimension == 1 else {"direction": direction.tolist()}
        return stated

    def stated(self):
        names, others = "xyz"[: self.dimension], [0, 1] * (self.dimension - 1)
        mesh = {"x": [0, self.edge, 1.2], "nx": self.counts, "degree": self.degree}
        for name in names[1:]:
            mesh |= {name: [0, 1], f"n{name}": 2}
        phases = {"fixed": {"henyey_greenstein": 0.6}, "varying": {"henyey_greenstein": "g"}}
        first = {
            "scattering": self.scattering[0].tolist(),
            "absorption": self.absorption[0].tolist(),
        }
        first |= {"source": self.source.tolist(), "phase": phases.get(self.phase, str(self.phase))}
        second = {
            "boxes": [[self.edge, 1.2, *others]],
            "scattering": [[f"{x!r} * rho" for x in row] for row in self.scattering[1].tolist()],
            "absorption": [f"{x!r} * rho" for x in self.absorption[1].tolist()],
            "nu_fission": [f"{x!r} * rho" for x in self.nu_fission.tolist()],
            "chi": {1: 1},
        }
        outputs = [{"name": side, "kind": "escape", "side": side} for side in self.boundary]
        outputs.append({"name": "beyond", "boxes": second["boxes"], "groups": [self.groups]})
        outputs.append({"name": "net", "kind": "current", "plane": {"x": self.edge}})
        return {
            "parameters": PARAMETERS,
            "groups": self.groups,
            "mesh": mesh,
            "angles": self.angles,
            "region": [first, second],
            "boundary": self.boundary,
            "output": outputs,
        }

    def exact(self, point):
        """The cell means of ρ in each group, and the outputs but for the last."""
        named = dict(zip(PARAMETERS, point, strict=True))

        def value(stated):
            return named[stated] if isinstance(stated, str) else stated

        edge, orders = value(self.edge), np.arange(self.limit + 2)
        chi = {"isotropic": orders == 0, "rayleigh": (orders == 0) + 0.1 * (orders == 2)}.get(
            self.phase, (0.6 if self.phase == "fixed" else named["g"]) ** orders
        )

        def material(x, *_):
            own, scale = (0, 1) if x < edge else (1, named["rho"])
            moments = np.multiply.outer(orders == 0 if own else chi, scale * self.scattering[own])
            fission = own * scale * np.outer(self.nu_fission, np.eye(self.groups)[0])
            return (
                scale * self.absorption[own] + moments[0].sum(axis=1),
                moments,
                fission,
                (1 - own) * self.source,
            )

        lines = np.interp(range(sum(self.counts) + 1), np.cumsum([0, *self.counts]), [0, edge, 1.2])
        edges = [lines, *[np.linspace(0, 1, 3)] * (self.dimension - 1)]
        boundary = {
            name: side if isinstance(side, str) else {key: value(x) for key, x in side.items()}
            for name, side in self.boundary.items()
        }
        integrals, escapes = solve_general(
            edges, self.degree, self.angles, self.limit, material, boundary
        )
        integrals = integrals.reshape(self.groups, len(lines) - 1, -1)
        outputs = dict(zip(boundary, escapes.sum(axis=1), strict=True))
        outputs["beyond"] = integrals[-1, self.counts[0] :].sum() / (1.2 - edge)
        return integrals / np.diff(lines)[:, None] * integrals.shape[2], outputs

    def point(self):
        return self.random.uniform(*np.transpose(list(PARAMETERS.values())))
