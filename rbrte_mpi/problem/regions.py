"""What fills each region, as fields that multiply fixed tables over the groups.

A region's cross sections are

    density · (those typed into it + Σ factor · a library's material at its temperature).

`typed_data` reads the first part and `mixtures` the second. Both come out as reactions: a field of
place and parameters that is never negative, times a `MaterialSum`. `Problem` then joins the
reactions of all regions that have the same materials.
"""

from collections.abc import Iterator, Mapping

from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply
from rbrte_mpi.problem.libraries.library import Entry
from rbrte_mpi.problem.materials import MaterialSum
from rbrte_mpi.problem.mixtures import Mixture
from rbrte_mpi.problem.phases import read_phase
from rbrte_mpi.problem.schema import RegionTable
from rbrte_mpi.problem.scope import Scope
from rbrte_mpi.problem.typed_data import Coefficient, TypedData


class Region:
    """One [[region]] of a problem, with its values as expressions on the reference mesh.

    name            its stated name, or else its key, such as "region[0]"
    inside          the condition for a place to lie in it, though a later region may cover it
    sources         the field of its volume source in each group
    coefficients    the values that `check_admissible` must still check
    """

    def __init__(
        self, index: int, table: RegionTable, scope: Scope, library: Mapping[str, Entry]
    ) -> None:
        key = f"region[{index}]"
        self.name = table.name or key
        self.inside = _read_condition(table, key, scope)
        self._density = ONE
        if table.density is not None:
            self._density = scope.field(table.density, f"{key}.density")
        self._phase = read_phase(table.phase, f"{key}.phase", scope)
        mixture = Mixture(table, key, scope, library)
        self._ingredients = mixture.ingredients
        self._typed = TypedData(table, key, scope, self.inside, mixture.yields_for_own_chi())
        self._check_keys_beside_material(table, key)
        self.sources = self._typed.sources
        self.coefficients = [
            Coefficient(f"{key}.density", self._density),
            *self._typed.coefficients,
            *mixture.coefficients,
        ]

    def _check_keys_beside_material(self, table: RegionTable, key: str) -> None:
        """`phase` and `chi` look as if they replaced a library's data, which they do not."""
        if table.material is None:
            return
        if table.phase is not None and not self._typed.scattering:
            raise InputError(f"{key}.phase: a library's material brings its own moments")
        if table.chi is None or self._typed.production:
            return
        for ingredient in self._ingredients:
            if ingredient.cross_sections.production.any():
                warn(f"{key}.chi has no effect, as '{ingredient.name}' brings its own spectrum")
                return

    @property
    def order(self) -> float:
        """The order of the last Legendre moment that it scatters with, which may be infinite."""
        orders: list[float] = [ingredient.cross_sections.order for ingredient in self._ingredients]
        if self._typed.scattering:
            orders.append(self._phase.order)
        return max(orders, default=0)

    def reactions(self, order: int) -> Iterator[tuple[str, Expression, MaterialSum]]:
        """The kind, the field and the materials of each reaction here, with moments to `order`.

        The kind is "material", or in a problem of one group also "scattering", "absorption" or
        "nu_fission". The field holds only inside the region.
        """
        for kind, field, materials in self._typed.reactions(self._phase, order):
            yield kind, multiply(field, self._density), materials
        for ingredient in self._ingredients:
            field = multiply(ingredient.amount, self._density)
            yield "material", field, ((ONE, ingredient.material(order)),)


def _read_condition(table: RegionTable, key: str, scope: Scope) -> Expression:
    """Where a region lies: in its `boxes`, or `where` a condition holds, or else everywhere."""
    if table.where is None:
        return scope.inside(table.boxes, f"{key}.boxes")
    condition = scope.field(table.where, f"{key}.where")
    if not condition.is_number and not any(node.is_condition for node in condition.walk()):
        raise InputError(f"{key}.where: expected a condition, such as x*x + y*y < 1")
    return condition
