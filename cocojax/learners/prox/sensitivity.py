"""The derivative of a proximal step with respect to its inputs, by implicit differentiation.

The solver's iterations are not differentiated. Its last cuts identify the active pieces of the
constraints, and the optimality conditions on those pieces give the derivative. So it is also right
at a kink, where each piece has a cut of its own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import is_concrete
from cocojax.geometry.functions import Custom
from cocojax.geometry.tangents import weighted_sum
from cocojax.identity.arithmetic import arithmetic_eps
from cocojax.jax_internals.batching import vmap
from cocojax.jax_internals.jaxprs import body_of, call
from cocojax.learners.prox.cuts import Cuts, ProxProblem
from cocojax.numerics.safe import safe_divide, safe_norm, unit
from cocojax.protocols import Function


class ActiveSet(NamedTuple):
    """A solution, and its active cuts, recomputed at points very close to it.

    Attributes:
        saturated: For each cut, whether its constraint is at its full weight.
        offsets_to_x: For each cut, x minus its point, or zeros if it was taken at x.
    """

    x: jax.Array
    cuts: Cuts
    saturated: jax.Array
    offsets_to_x: jax.Array

    @classmethod
    def of(cls, problem: ProxProblem, x: jax.Array, cuts: Cuts) -> "ActiveSet":
        # By convexity, a cut that is tight at x is tight on the segment from its own point to x.
        domain, eps, offsets = problem.domain, arithmetic_eps(), cuts.points - x[None]
        near = jnp.sqrt(eps * domain.diameter * (domain.diameter + safe_norm(domain.center)))
        shares = jnp.where(cuts.used, jnp.minimum(safe_divide(near, safe_norm(offsets)), 1), 0)
        beside = x[None] + shares[:, None] * offsets
        gradients = _pieces(problem, cuts._replace(points=beside))[1]
        # If that segment lies on a kink, rounding would pick the piece. Such a cut is not moved.
        stays = cuts.used & (safe_norm(unit(gradients) - cuts.normals) > eps**0.25)
        lengths = safe_norm(gradients)
        growth = jnp.where(stays | (lengths == 0), 1, safe_divide(lengths, cuts.lengths))
        points = jnp.where(stays[:, None], cuts.points, beside)
        saturated = cuts.used & (cuts.spare_weight() == 0)
        cuts = cuts._replace(
            points=points,
            lengths=jnp.where(cuts.used, cuts.lengths * growth, 1),
            shares=safe_divide(cuts.shares, growth),
            multipliers=jnp.where(saturated, cuts.multipliers * growth, cuts.multipliers),
        )
        return cls(x, cuts, saturated, jnp.where(shares[:, None] < 1, x[None] - points, 0))

    def value_tangent(self, problem: ProxProblem, tangent: ProxProblem) -> jax.Array:
        """The tangent of the optimal value, when only the functions and the domain change."""
        cuts, unprojected = self.cuts, self.cuts.unprojected(problem.target)

        def lagrangian(problem: ProxProblem) -> jax.Array:
            of_cuts = jnp.sum(cuts.multipliers * self._values(*_pieces(problem, cuts)))
            return of_cuts - jnp.sum((unprojected - self.x) * problem.domain.project(unprojected))

        return jax.jvp(lagrangian, (problem,), (tangent,))[1]

    def point_tangent(
        self, problem: ProxProblem, tangent: ProxProblem, target_follows: bool = False
    ) -> jax.Array:
        """The tangent of x. If the target follows x, it is that of the minimiser of the hinges."""
        size, rest = self.x.size, jnp.zeros(self.x.size + self.saturated.size)
        conditions = partial(self._conditions, self._weights(problem), target_follows)
        along = jax.linearize(partial(conditions, problem), rest)[1]
        jacobian = jax.lax.map(along, jnp.eye(rest.size)).T
        moved = jax.jvp(lambda inputs: conditions(inputs, rest), (problem,), (tangent,))[1]
        # The system is singular if several cuts of one function coincide, or a slot is unused.
        inverse = jnp.linalg.pinv(jacobian, rtol=arithmetic_eps() ** (2 / 3))
        return -inverse[:size] @ moved

    def _conditions(
        self, weights: jax.Array, target_follows: bool, problem: ProxProblem, change: jax.Array
    ) -> jax.Array:
        """The optimality conditions, as a function of a change in x and in the multipliers."""
        cuts, (shift, more) = self.cuts, jnp.split(change, [self.x.size])
        values, gradients = _pieces(problem, cuts._replace(points=cuts.points + shift[None]))
        multipliers = cuts.multipliers * self._weights(problem) / weights
        multipliers += cuts.allowed(more, self.saturated)
        unprojected = problem.target - weighted_sum(multipliers / cuts.lengths, gradients)
        x = problem.domain.project(unprojected + shift if target_follows else unprojected)
        levels = cuts.allowed(self._values(values, gradients), self.saturated)
        return jnp.concatenate([shift - x, levels])

    def _values(self, values: jax.Array, gradients: jax.Array) -> jax.Array:
        """The cuts' values at x, as distances."""
        return (values + jnp.sum(gradients * self.offsets_to_x, axis=1)) / self.cuts.lengths

    def _weights(self, problem: ProxProblem) -> jax.Array:
        return jnp.where(self.saturated, problem.weights.ravel()[self.cuts.owners], 1)


def _pieces(problem: ProxProblem, cuts: Cuts) -> tuple[jax.Array, jax.Array]:
    """The value and the gradient of each cut's constraint, at that cut's point."""
    rounds, count = problem.weights.shape

    def value(x: jax.Array, owner: jax.Array) -> jax.Array:
        index = owner // count if rounds > 1 else 0
        g = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], problem.rounds)
        return jnp.ravel(g(x))[owner % count]

    return vmap(jax.value_and_grad(value))(cuts.points, jnp.maximum(cuts.owners, 0))


def without_closure(rounds: Function, count: int, x: jax.Array) -> Function:
    """`count` stacked functions, with any traced values that they close over among their leaves.

    A `custom_jvp` rule sees only its arguments.
    """
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rounds)
    traced = jax.make_jaxpr(lambda g, x: g(x))(one, x)
    if is_concrete(traced.consts):
        return rounds
    jaxpr = body_of(traced)

    def evaluate(x: jax.Array, data: Any) -> jax.Array:
        return call(jaxpr, data[0], *data[1], x)[0]

    closed_over = [jnp.broadcast_to(value, (count, *jnp.shape(value))) for value in traced.consts]
    return Custom(evaluate, (closed_over, jax.tree.leaves(rounds)))
