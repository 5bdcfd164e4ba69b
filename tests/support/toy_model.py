"""A full model of small dense matrices that follows every protocol of `reduction.protocol`.

It stands for a beam that runs through 30 cells:

    A(μ) = D + a P_a + s P_s,    b(μ) = b_0 + a s b_1.

D is upwind streaming with a little absorption. P_a absorbs in the first zone, where it is a
multiple of the identity, so that zone has one column. P_s is a dense semidefinite matrix on the
second zone, which has two. No term varies in the third. Every answer can be had from `matrix` and
`load` by NumPy, and that is what the tests compare with.
"""

from dataclasses import dataclass, field

import numpy as np

from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.greedy import FieldGreedy
from rbrte_mpi.reduction.offline.inverse_norms import InverseNorms
from rbrte_mpi.reduction.offline.stability import Effort, certify
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.offline.streaming_tsqr import Room
from rbrte_mpi.reduction.protocol import (
    PRIMAL,
    ConstantImage,
    EnergyForms,
    OutputTerms,
    SolvedState,
    Zone,
)

SIZE = 30
LOOSENESS = 1.4  # Of the certificate's constants.
ZONE_ENTRIES = ABSORBER, SCATTERER, REST = slice(0, 12), slice(12, 24), slice(24, 30)
# The outputs: the sum of all entries; the last entry, which is small; and a difference of two terms
# that changes sign within the ranges.
TOTAL, FAR, DIFFERENCE = range(3)


def _operator_terms():
    streaming = 1.05 * np.eye(SIZE) - np.eye(SIZE, k=-1)
    absorption = np.zeros((SIZE, SIZE))
    absorption[ABSORBER, ABSORBER] = 0.5 * np.eye(12)
    factor = np.random.default_rng(0).normal(size=(12, 12))
    scattering = np.zeros((SIZE, SIZE))
    scattering[SCATTERER, SCATTERER] = factor @ factor.T / 40
    return np.array([streaming, absorption, scattering])


def _solver(matrix):
    inverse = np.linalg.inv(matrix)
    return lambda load, tolerance, is_adjoint: (inverse.T if is_adjoint else inverse) @ load


@dataclass
class Solve:
    """A call of `ToyEquation.solve`."""

    point: np.ndarray
    output: object
    start: np.ndarray | None


class ToyBlock:
    """A run of the entries."""

    def __init__(self, entries):
        self.by_zone = [[n for n in range(SIZE)[zone] if n in entries] for zone in ZONE_ENTRIES]
        self.rows = [len(own) for own in self.by_zone]
        self.entries = list(entries)

    def write(self, vector, parts):
        for entries, part in zip(self.by_zone, parts, strict=True):
            if part is not None:
                part[:] = vector[entries]


class ToyLoad:
    def __init__(self, vector):
        self.vector = vector
        # The norm, times √SIZE since ‖|A|‖ ≤ √SIZE ‖A‖ for any matrix; half of that each.
        self.profile = np.array([SIZE**0.25 * np.linalg.norm(vector)])
        self.squares_by_zone = np.array([vector[zone] @ vector[zone] for zone in ZONE_ENTRIES])

    def split(self, block, parts):
        block.write(self.vector, parts)


class ToySnapshot:
    shared = np.zeros(0)

    def __init__(self, equation, request, solved, copy_powers):
        self.request = request
        self.solved = solved
        self._equation = equation
        self._vector = vector = solved.state
        self._copies = [equation.model.metric**power * vector for power in copy_powers]
        self.profile = ToyLoad(vector).profile
        functionals = equation.model.functionals
        self.outputs = functionals @ vector, np.abs(functionals) @ np.abs(vector)

    def split(self, block, columns):
        self._equation.splits += 1
        block.write(self._vector, [of_zone[0] for of_zone in columns])
        block.write(self._equation.terms[2] @ self._vector, [None, columns[1][1], None])
        for place, copy in enumerate(self._copies, start=-len(self._copies)):
            block.write(copy, [of_zone[place] for of_zone in columns])

    def constant_image(self, block, thetas, parts):
        equation = self._equation
        images = equation.terms @ self._vector
        if parts is not None:
            block.write(images[0], parts)
        residual = (thetas.load @ equation.loads - thetas.operator @ images)[block.entries]
        loads = equation.model.primal.loads if self.request.is_adjoint else np.zeros((0, SIZE))
        products = loads[:, block.entries] @ self._vector[block.entries]
        return ConstantImage(residual @ residual, np.zeros(0), products)


@dataclass
class ToyEquation:
    """Its iteration state is the solution itself."""

    model: "ToyModel"
    terms: np.ndarray  # (operator terms, SIZE, SIZE)
    loads: np.ndarray  # (load terms, SIZE)
    solves: list[Solve] = field(default_factory=list)
    splits: int = 0  # How often a block of a snapshot was made.

    def load(self, term):
        return ToyLoad(self.loads[term])

    def solve(self, request, start, is_certified=False):
        self.solves.append(Solve(*request, start))
        exact = self.model.solution(*request)
        noise = np.random.default_rng(len(self.solves)).normal(size=SIZE)
        noise *= self.model.solver_error * np.linalg.norm(exact) / np.linalg.norm(noise)
        return SolvedState(exact + noise, self.model.solver_error, sweeps=1)

    def snapshot(self, request, solved, copy_powers=()):
        return ToySnapshot(self, request, solved, copy_powers)


class ToyEnergyForm:
    """Each term is a part with its θ as its weight; the first part is D's absorption."""

    weights = np.eye(3)
    coercivity = np.array([[0.05, 0, 0]])
    has_fixed_streaming = True
    is_weighted = False
    adjoint_factors = np.ones(3)

    def __init__(self, terms):
        self._terms = terms
        self._parts = np.array([0.05 * np.eye(SIZE), terms[1], terms[2]])
        self.part_norms = np.linalg.norm(self._parts, 2, axis=(1, 2))

    def combination(self, factors):
        return np.tensordot(factors, self._parts, 1).dot

    def inverse(self, weights):
        return _solver(np.tensordot(weights, self._terms, 1))


class ToyModel:
    """The θ's are texts in a and s. Each solve is off by `solver_error` of its norm."""

    zones = (
        Zone(np.array([[0], [0.5], [0]])),
        Zone(np.array([[0, 0], [0, 0], [0, 1.0]])),
        Zone(np.zeros((3, 1))),
    )
    teams = teams_for_vectors = 1
    term_error = 0.0
    output_error = 0.0
    no_bound_reason = ""

    def __init__(
        self,
        operator_thetas=("a", "s"),
        load_thetas=("1", "a * s"),
        ranges=None,
        solver_error=0.0,
        has_energy_form=True,
    ):
        """Without an energy form, the certificate has to cover the ranges with boxes."""
        self.box = ParameterBox(ranges or {"a": [0.5, 2], "s": [1, 3]})
        self.communicator = Communicator()
        self.solver_error = solver_error
        self._has_energy_form = has_energy_form

        self.terms = _operator_terms()
        self.operator_thetas = self._parsed("1", *operator_thetas)
        self.operator_norms = np.linalg.norm(self.terms, 2, axis=(1, 2))
        self.load_thetas = self._parsed(*load_thetas)
        self.measure_thetas = self._parsed("1")
        self.metric = np.linspace(0.5, 2, SIZE)  # The diagonal of the "euclidean" product.

        unit = np.eye(SIZE)
        loads = np.array([unit[0], 0.1 * unit[3] + 1e-3 * unit[14]])[: len(load_thetas)]
        self.functionals = np.array([np.ones(SIZE), unit[-1], unit[1], unit[4]])
        self.output_terms = OutputTerms(
            names=("total", "far", "difference"),
            owners=np.array([TOTAL, FAR, DIFFERENCE, DIFFERENCE]),
            thetas=self._parsed("1", "1", "1", "-s"),
            norms=np.linalg.norm(self.functionals, axis=1),
            is_exact=np.ones(3, bool),
        )
        self.primal = ToyEquation(self, self.terms, loads)
        self.adjoint = ToyEquation(self, self.terms.swapaxes(1, 2), self.functionals)

    def _parsed(self, *texts):
        return [parse(text, self.box.names) for text in texts]

    # The plain answers.

    def values(self, thetas, point):
        return tabulate(thetas, self.box.names, np.array([point], float))[0]

    def matrix(self, point):
        return np.tensordot(self.values(self.operator_thetas, point), self.terms, 1)

    def load(self, point):
        return self.values(self.load_thetas, point) @ self.primal.loads

    def functional(self, point, output):
        thetas = self.values(self.output_terms.thetas, point)
        return np.where(self.output_terms.owners == output, thetas, 0) @ self.functionals

    def solution(self, point, output=PRIMAL):
        if output is PRIMAL:
            return np.linalg.solve(self.matrix(point), self.load(point))
        return np.linalg.solve(self.matrix(point).T, self.functional(point, output))

    def exact_outputs(self, point):
        solution = self.solution(point)
        return np.array([self.functional(point, output) @ solution for output in range(3)])

    # The rest of the protocols.

    def keep(self, array):
        return array

    def share(self, jobs, receive=None):
        return [receive(job(self)) if receive else job(self) for job in jobs]

    def row_blocks(self, most_rows):
        runs = batches(SIZE, max(int(min(most_rows, SIZE)), 1))
        return [ToyBlock(range(SIZE)[run]) for run in runs]

    def true_outputs(self, point):
        return SolvedState(self.solution(point)), self.exact_outputs(point)

    def random_vector(self):
        return np.random.default_rng(0).random(SIZE) - 0.4

    def inverse(self, thetas):
        return _solver(np.tensordot(thetas, self.terms, 1))

    def energy_forms(self):
        return EnergyForms(ToyEnergyForm(self.terms)) if self._has_energy_form else None

    def envelope(self, spreads):
        """The varying terms are symmetric and semidefinite, so L Lᵀ = RᵀR = Σ Δ_q A_q."""
        operator = np.tensordot(spreads[1:], self.terms[1:], 1).dot
        return operator, operator


def certification_of(toy, most_boxes=64, known=None):
    """The toy's `Certification`, and the eigenvalues that were computed for it."""
    computed = {}
    norms = InverseNorms(toy, known or {}, lambda step: None, computed.update, LOOSENESS)
    return certify(toy, toy.box, norms, Effort(LOOSENESS, 1, (0.75, 0.9), most_boxes)), computed


class ToyTraining:
    """A greedy state and its loop for the field, on a grid, with the keys of [training]."""

    def __init__(self, toy=None, grid=7, room=None, **settings):
        self.toy = toy or ToyModel()
        self.settings = TrainingTable.model_validate(settings)
        self.points = self.toy.box.grid([grid] * len(self.toy.box))
        room = room or Room(SIZE)
        self.state = GreedyState(self.toy, self.toy.box, self.settings, room, self.points)
        self.greedy = FieldGreedy(self.state, self.settings)

    def begin(self, certified=False):
        self.greedy.begin()
        if certified:
            self.certify()
        return self

    def certify(self):
        certification, _ = certification_of(self.toy)
        self.state.use_certificate(certification.certificate)
        self.greedy.survey()

    def finish(self):
        """Run the loop to its end, and give the reason for that."""
        while True:
            reason = self.greedy.goal_reached() or self.greedy.advance()
            if reason is not None:
                return reason

    @property
    def picks(self):
        return [step.parameters.tolist() for step in self.state.history.steps]

    def snapshots(self):
        """(SIZE, dimension)."""
        return np.transpose(self.state.primal_states)

    def reduced_solutions(self, evaluation):
        """(points, SIZE), from an `Evaluation` of the model or of a truncation of it."""
        weights = evaluation.weights
        return weights @ self.snapshots().T[: weights.shape[1]]
