"""A check on the best action that an adversary gives in closed form."""

import jax
import jax.numpy as jnp

from cocojax.comparator.equilibration import Region, Scaling
from cocojax.comparator.totals import merged
from cocojax.core.pytree import Arrays
from cocojax.geometry.convex_set import ConvexSet, overstep
from cocojax.geometry.functions import worst_of
from cocojax.geometry.tangents import values_at, with_sharp_boundary
from cocojax.jax_internals.batching import vmap
from cocojax.numerics.safe import safe_norm, unit
from cocojax.protocols import Function, Move

_STEPS = 128
# The last step, and the least gain that refutes the action, as fractions of the domain's diameter.
_FINEST = 1e-4


def is_refuted(
    domain: ConvexSet,
    moves: Move,
    rounds: int,
    budget: jax.Array,
    action: jax.Array,
    feasible: jax.Array,
) -> jax.Array:
    """Whether the claim is false: that `action` is the best, or that no action is `feasible`.

    It runs a switching subgradient method from that action: on the cost where the point is within
    the budget, and otherwise on the violation. Each coordinate is scaled by its own width.
    """
    (costs, constraints), inside = moves, overstep(domain, action) <= domain.rounding_distance
    scaled = Scaling.of(domain, Region.whole(domain))
    domain, action = scaled.domain, scaled.of_point(action)
    costs, count = merged(costs, rounds)
    cost = jax.value_and_grad(lambda x: values_at(costs, scaled.point(x), count).sum())

    def violation(constraints: Function, x: jax.Array) -> jax.Array:
        return jax.nn.relu(values_at(constraints, scaled.point(x), rounds)).sum()

    def step(search: Arrays, share: jax.Array) -> tuple[Arrays, None]:
        x, least, steepest = search
        (value, downhill), within = cost(x), violation(constraints, x) <= budget
        # With a budget the sizes of the violations matter, so squared hinges must stay squared.
        inward = jax.grad(
            lambda x: jnp.where(
                budget > 0,
                violation(constraints, x),
                violation(with_sharp_boundary(constraints), x),
            )
        )(x)
        ahead = x - share * domain.diameter * unit(jnp.where(within, downhill, inward))
        least = jnp.where(within, jnp.fmin(least, value), least)
        return (domain.project(ahead), least, jnp.fmax(steepest, safe_norm(downhill))), None

    start = domain.project(jnp.where(jnp.isfinite(action), action, domain.center))
    search: Arrays = (start, jnp.full((), jnp.inf), jnp.zeros(()))
    (_, least, steepest), _ = jax.lax.scan(step, search, jnp.geomspace(0.5, _FINEST, _STEPS))

    claimed, rounding = cost(action)[0], 64 * jnp.finfo(action.dtype).eps
    beaten = least < claimed - _FINEST * steepest * domain.diameter - rounding * jnp.abs(claimed)
    # Each constraint may be violated by as much as rounding the action could cause.
    tangent = jax.value_and_grad(lambda x, g: worst_of(g, scaled.point(x)))
    each_round = vmap(tangent, (None, 0), axis_size=rounds)
    signed, gradients = each_round(action, constraints)
    tolerance = jnp.nan_to_num(safe_norm(gradients)) * domain.rounding_distance
    excess = jax.nn.relu(signed - tolerance).sum()
    stands = inside & (excess <= budget * (1 + rounding)) & ~beaten
    return jnp.where(feasible, ~stands, jnp.isfinite(least))
