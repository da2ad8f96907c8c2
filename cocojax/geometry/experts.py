"""The expert setting: affine functions on the simplex, read off at its vertices."""

import math

import jax
import jax.numpy as jnp

from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, Scalar, array_module, pytree_dataclass, static
from cocojax.geometry.functions import Affine
from cocojax.geometry.simplex import Simplex
from cocojax.jax_internals.batching import vmap
from cocojax.numerics.safe import largest
from cocojax.protocols import Function, Problem


@pytree_dataclass
class PerExpert(Affine):
    """⟨a, p⟩, where a holds each expert's cost, or its violation. Built by `expert_round`."""

    b: float = static(default=0.0)


def expert_round(costs: Array, constraints: Array) -> tuple[PerExpert, PerExpert]:
    """A round's (f, g), from two numbers for each expert. Its violation is max(0, constraint).

    So g(p) is the expected violation of an expert drawn from p, and one expert's slack does not
    offset another's violation.

    Args:
        costs: Each expert's cost, of shape (N,).
        constraints: Each expert's constraint value, of shape (N,), or (m, N) for m constraints.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> f, g = cj.adversaries.expert_round(jnp.array([0.25, 0.75]), jnp.array([1.0, -1.0]))
        >>> float(f(jnp.full(2, 0.5))), float(g(jnp.full(2, 0.5)))
        (0.5, 0.5)
    """
    return PerExpert(costs), PerExpert(jax.nn.relu(constraints))


def expert_costs(f: Function, experts: int) -> jax.Array:
    """f at each vertex of the simplex."""
    if isinstance(f, Affine):
        return jnp.asarray(f.a) + jnp.broadcast_to(f.b, jnp.shape(f.a)[:-1])[..., None]
    return vmap(f, out_axes=-1)(jnp.eye(experts))


def expert_violations(g: Function, experts: int) -> jax.Array:
    """The violation at each vertex of the simplex."""
    if isinstance(g, PerExpert):
        return jnp.max(g.a, axis=0) if jnp.ndim(g.a) > 1 else jnp.asarray(g.a)
    return jax.nn.relu(largest(expert_costs(g, experts).reshape(-1, experts)))


def count_experts(problem: Problem, player: str) -> int:
    """The number of experts, for a policy that can play nothing else."""
    if not isinstance(problem.domain, Simplex):
        raise InputError(
            f"{player} chooses among experts, so it needs a Simplex, not a "
            f"{type(problem.domain).__name__}. Use CoverHedge, SmoothOGD or their tempered forms."
        )
    return problem.domain.n


def expert_problem(
    experts: int,
    horizon: int | None,
    cost_range: tuple[Scalar, Scalar] = (0.0, 1.0),
    max_violation: Scalar = 1.0,
) -> Problem:
    """The problem on `experts` experts. G is √N, times the largest magnitude if that exceeds 1.

    Args:
        experts: N.
        horizon: T, or None for a `Learner` that plays without end.
        cost_range: The least and the greatest cost.
        max_violation: The greatest violation.

    Examples:
        >>> import cocojax as cj
        >>> problem = cj.adversaries.expert_problem(4, horizon=1000)
        >>> problem.domain, float(problem.lipschitz)
        (Simplex(n=4), 2.0)
    """
    xp = array_module(cost_range, max_violation)
    largest = xp.max(xp.asarray([1.0, -cost_range[0], cost_range[1], max_violation]))
    return Problem(
        Simplex(experts),
        horizon,
        lipschitz=math.sqrt(experts) * largest,
        cost_range=cost_range,
        max_violation=max_violation,
        smoothness=0.0,
        strong_convexity=0.0,
        on_experts=True,
    )
