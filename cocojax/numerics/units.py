"""The paper assumes costs and violations in [0, 1]. This checks that, or maps them there."""

import jax
import jax.numpy as jnp

from cocojax.core.errors import InputError
from cocojax.core.pytree import Scalar, is_concrete, pytree_dataclass, static
from cocojax.core.validation import at_most
from cocojax.protocols import Bounds, Problem

RESCALE_REMEDY = (
    "Pass rescale=True (--rescale on the command line) to map them there; "
    "results stay in your units."
)


@pytree_dataclass
class Units:
    """The appendix's maps, f ↦ f/(2·max|f|) + ½ and g ↦ g/max g.

    Each applies only if the problem asks for rescaling and its values leave [0, 1].
    """

    cost_unit: Scalar = 1.0
    cost_shift: Scalar = 0.0
    violation_unit: Scalar = 1.0
    identity: bool = static(default=True)

    @classmethod
    def of(cls, problem: Problem) -> "Units":
        if not problem.rescale:
            return cls()
        if problem.cost_range is None or problem.max_violation is None:
            raise InputError(
                "rescale=True needs the range of the values. "
                "Give the adversary cost_range and max_violation."
            )
        low, high = problem.cost_range
        outside = (low < 0) | (high > 1)
        return cls(
            cost_unit=jnp.where(outside, 2 * jnp.maximum(-low, high), 1.0),
            cost_shift=jnp.where(outside, 0.5, 0.0),
            violation_unit=jnp.maximum(problem.max_violation, 1.0),
            identity=False,
        )

    def cost(self, value: jax.Array) -> jax.Array:
        return value if self.identity else value / self.cost_unit + self.cost_shift

    def violation(self, value: jax.Array) -> jax.Array:
        return value if self.identity else value / self.violation_unit

    def budget(self, budget: Scalar) -> Scalar:
        return budget / self.violation_unit

    def constant(self, whole: Scalar, parts: tuple[Scalar, Scalar] | None) -> jax.Array:
        """G or M of the mapped problem, from its cost's and constraint's parts where known."""
        of_cost, of_constraint = parts or (whole, whole)
        return jnp.maximum(of_cost / self.cost_unit, of_constraint / self.violation_unit)

    def restore(self, bounds: Bounds) -> Bounds:
        """Bounds on the mapped problem, in the user's units."""
        return Bounds(bounds.regret * self.cost_unit, bounds.ccv * self.violation_unit)

    def parts(self, constant: Scalar) -> tuple[Scalar, Scalar]:
        """What a G or M of the mapped problem allows the user's costs and constraints."""
        return constant * self.cost_unit, constant * self.violation_unit

    @property
    def cost_range(self) -> tuple[Scalar, Scalar]:
        """The costs that map into [0, 1]."""
        return -self.cost_shift * self.cost_unit, (1 - self.cost_shift) * self.cost_unit


def check_unit_range(
    problem: Problem, player: str, *, violations: bool = True, remedy: str = RESCALE_REMEDY
) -> None:
    """Raise if the problem is known to leave [0, 1] and will not be rescaled."""
    if problem.rescale or not is_concrete((problem.cost_range, problem.max_violation)):
        return
    low, high = problem.cost_range or (0.0, 1.0)
    worst = problem.max_violation if violations and problem.max_violation is not None else 0.0
    faults = []
    if not (at_most(1 - low, 1) and at_most(high, 1)):
        faults.append(f"the costs run from {low:.7g} to {high:.7g}")
    if not at_most(worst, 1):
        faults.append(f"the violations reach {worst:.7g}")
    if faults:
        raise InputError(f"{player} needs values in [0, 1], but {' and '.join(faults)}. {remedy}")
