"""How the solution of a hinge prox moves with its inputs.

The solver's steps are not differentiated. Its last cuts name the pieces of the constraints that
hold the solution in place, and the optimality conditions on those pieces give the derivative.
So it is right at a kink too, where each piece has a cut of its own.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cocojax.geometry.functions import Custom
from cocojax.geometry.tangents import weighted_sum
from cocojax.identity.arithmetic import arithmetic_eps
from cocojax.learners.prox.cuts import Cuts, Programme
from cocojax.numerics.safe import safe_divide, safe_norm, unit
from cocojax.protocols import Function
from cocojax.pytree import is_concrete


class Contact(NamedTuple):
    """A solution, and its cuts taken again right beside it.

    Attributes:
        held: For each cut, whether its constraint is at its full weight.
        reaches: For each cut, the way from its point to x, or zeros if it was taken at x.
    """

    x: jax.Array
    cuts: Cuts
    held: jax.Array
    reaches: jax.Array

    @classmethod
    def of(cls, programme: Programme, x: jax.Array, cuts: Cuts) -> "Contact":
        # A cut that is tight at x is so all the way from where it was taken.
        domain, eps, offsets = programme.domain, arithmetic_eps(), cuts.points - x[None]
        near = jnp.sqrt(eps * domain.diameter * (domain.diameter + safe_norm(domain.center)))
        shares = jnp.where(cuts.used, jnp.minimum(safe_divide(near, safe_norm(offsets)), 1), 0)
        beside = x[None] + shares[:, None] * offsets
        gradients = _pieces(programme, cuts._replace(points=beside))[1]
        # But if that way runs along a kink, rounding picks the side. Such a cut stays where it is.
        stays = cuts.used & (safe_norm(unit(gradients) - cuts.normals) > eps**0.25)
        lengths = safe_norm(gradients)
        growth = jnp.where(stays | (lengths == 0), 1, safe_divide(lengths, cuts.lengths))
        points = jnp.where(stays[:, None], cuts.points, beside)
        held = cuts.used & (cuts.spare_weight() == 0)
        cuts = cuts._replace(
            points=points,
            lengths=jnp.where(cuts.used, cuts.lengths * growth, 1),
            shares=safe_divide(cuts.shares, growth),
            multipliers=jnp.where(held, cuts.multipliers * growth, cuts.multipliers),
        )
        return cls(x, cuts, held, jnp.where(shares[:, None] < 1, x[None] - points, 0))

    def value_tangent(self, programme: Programme, tangent: Programme) -> jax.Array:
        """The change in the least value, where only the functions and the domain move."""
        cuts, pulled = self.cuts, self.cuts.pulled(programme.target)

        def lagrangian(programme: Programme) -> jax.Array:
            of_cuts = jnp.sum(cuts.multipliers * self._values(*_pieces(programme, cuts)))
            return of_cuts - jnp.sum((pulled - self.x) * programme.domain.project(pulled))

        return jax.jvp(lagrangian, (programme,), (tangent,))[1]

    def point_tangent(
        self, programme: Programme, tangent: Programme, target_follows: bool = False
    ) -> jax.Array:
        """The change in x. If the target follows x, it is that of the minimiser without a prox."""
        size, rest = self.x.size, jnp.zeros(self.x.size + self.held.size)
        conditions = partial(self._conditions, self._weights(programme), target_follows)
        along = jax.linearize(partial(conditions, programme), rest)[1]
        jacobian = jax.lax.map(along, jnp.eye(rest.size)).T
        moved = jax.jvp(lambda inputs: conditions(inputs, rest), (programme,), (tangent,))[1]
        # Several cuts of one curve say the same, and a free slot says nothing.
        inverse = jnp.linalg.pinv(jacobian, rtol=arithmetic_eps() ** (2 / 3))
        return -inverse[:size] @ moved

    def _conditions(
        self, weights: jax.Array, target_follows: bool, programme: Programme, change: jax.Array
    ) -> jax.Array:
        """What stays constant along the solutions, for a change in x and in the multipliers."""
        cuts, (shift, more) = self.cuts, jnp.split(change, [self.x.size])
        values, gradients = _pieces(programme, cuts._replace(points=cuts.points + shift[None]))
        multipliers = cuts.multipliers * self._weights(programme) / weights
        multipliers += cuts.allowed(more, self.held)
        pulled = programme.target - weighted_sum(multipliers / cuts.lengths, gradients)
        x = programme.domain.project(pulled + shift if target_follows else pulled)
        levels = cuts.allowed(self._values(values, gradients), self.held)
        return jnp.concatenate([shift - x, levels])

    def _values(self, values: jax.Array, gradients: jax.Array) -> jax.Array:
        """The cuts' values at x, as distances."""
        return (values + jnp.sum(gradients * self.reaches, axis=1)) / self.cuts.lengths

    def _weights(self, programme: Programme) -> jax.Array:
        return jnp.where(self.held, programme.weights.ravel()[self.cuts.owners], 1)


def _pieces(programme: Programme, cuts: Cuts) -> tuple[jax.Array, jax.Array]:
    """The value and the gradient of each cut's constraint, at that cut's point."""
    rounds, count = programme.weights.shape

    def value(x: jax.Array, owner: jax.Array) -> jax.Array:
        index = owner // count if rounds > 1 else 0
        g = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], programme.rounds)
        return jnp.ravel(g(x))[owner % count]

    return jax.vmap(jax.value_and_grad(value))(cuts.points, jnp.maximum(cuts.owners, 0))


def without_closure(rounds: Function, count: int, x: jax.Array) -> Function:
    """`count` stacked functions, with any traced values that they close over among their leaves.

    A rule for a derivative sees only its arguments.
    """
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rounds)
    traced = jax.make_jaxpr(lambda g, x: g(x))(one, x)
    if is_concrete(traced.consts):
        return rounds
    jaxpr = traced.jaxpr

    def evaluate(x: jax.Array, data: Any) -> jax.Array:
        return jax.core.eval_jaxpr(jaxpr, data[0], *data[1], x)[0]

    held = [jnp.broadcast_to(value, (count, *jnp.shape(value))) for value in traced.consts]
    return Custom(evaluate, (held, jax.tree.leaves(rounds)))
