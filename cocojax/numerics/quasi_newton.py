"""Limited-memory BFGS on a convex function, one gradient at a time.

It never compares function values, which near a minimum differ by less than their rounding error.
optax's line searches do compare them, and its two-loop recursion would be slow with the hundreds of
pairs that are kept here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.numerics.safe import safe_divide

# The line search compares the slope at a trial point with that at x. The step is too short if the
# slope is still this fraction of it, and too long if it has risen to this fraction of its negative.
_TOO_SHORT, _TOO_LONG = 0.9, 0.5
_MOST_TRIALS = 12


class _Pairs(NamedTuple):
    """The curvature pairs, in the compact representation of the inverse Hessian.

    Attributes:
        steps: The differences s between successive points.
        changes: The differences y between their gradients.
        products: s_i·y_i.
        inverse: The inverse of the triangular matrix s_i·y_j, i ≤ j.
        scale: The initial inverse Hessian, as a multiple of the identity.
        stored: How many pairs have been stored.
    """

    steps: jax.Array
    changes: jax.Array
    products: jax.Array
    inverse: jax.Array
    scale: jax.Array
    stored: jax.Array

    def with_pair(self, step: jax.Array, change: jax.Array, valid: jax.Array) -> "_Pairs":
        """Replace the oldest pair. An invalid pair leaves an empty slot, which the next fills."""
        step, change = jnp.where(valid, step, 0), jnp.where(valid, change, 0)
        product, slot = step @ change, self.stored % len(self.products)
        inverse = self.inverse.at[slot].set(0)  # The oldest pair has only its row.
        column = -inverse @ (self.steps @ change).at[slot].set(0)
        return _Pairs(
            self.steps.at[slot].set(step),
            self.changes.at[slot].set(change),
            self.products.at[slot].set(product),
            inverse.at[:, slot].set(safe_divide(column.at[slot].set(1), product)),
            jnp.where(valid, safe_divide(product, change @ change), self.scale),
            self.stored + valid,
        )

    def direction_from(self, gradient: jax.Array) -> jax.Array:
        weights = self.inverse @ (self.steps @ gradient)
        rest = self.scale * (gradient - weights @ self.changes)
        return -rest - (self.products * weights - self.changes @ rest) @ self.inverse @ self.steps


class Lbfgs(NamedTuple):
    """The method's state, during a line search from x. It needs the gradient at `trial` next.

    Attributes:
        bracket: Its first row has the longest step that was too short and the shortest that was too
            long. Its second row has the slopes there.
    """

    x: jax.Array
    gradient: jax.Array
    direction: jax.Array
    length: jax.Array
    bracket: jax.Array
    trials: jax.Array
    pairs: _Pairs

    @classmethod
    def start(cls, x: jax.Array, scale: jax.Array, memory: int) -> "Lbfgs":
        """The first gradient must be that at x. `scale` is a guess at the inverse curvature."""
        rows, square = jnp.zeros((memory, x.size)), jnp.zeros((memory, memory))
        pairs = _Pairs(rows, rows, square[0], square, scale, jnp.int32(0))
        return cls(x, rows[0], rows[0], jnp.ones(()), jnp.zeros((2, 2)), jnp.int32(0), pairs)

    @property
    def trial(self) -> jax.Array:
        return self.x + self.length * self.direction

    def with_curvature_times(self, factor: jax.Array) -> "Lbfgs":
        """The state for a function whose Hessian is about `factor` times the last one's."""
        steps, changes, products, inverse, scale, stored = self.pairs
        scaled = changes * factor, products * factor, inverse / factor, scale / factor
        return self._replace(pairs=_Pairs(steps, *scaled, stored))

    def updated(self, gradient: jax.Array, at_trial: jax.Array) -> "Lbfgs":
        """The next state, from the gradient at `trial`, or else at x to start a new line search."""
        first, slope = self.gradient @ self.direction, gradient @ self.direction
        short, long = slope < _TOO_SHORT * first, ~(slope <= -_TOO_LONG * first)
        searches = at_trial & (short | long) & (self.trials < _MOST_TRIALS)

        def advance() -> "Lbfgs":
            step, change = self.length * self.direction, gradient - self.gradient
            pairs = self.pairs.with_pair(step, change, at_trial & (step @ change > 0))
            direction = pairs.direction_from(gradient)
            direction = jnp.where(gradient @ direction < 0, direction, -pairs.scale * gradient)
            bracket = jnp.array([[0, jnp.inf], [gradient @ direction, 0]])
            x = jnp.where(at_trial, self.trial, self.x)
            return Lbfgs(x, gradient, direction, jnp.ones(()), bracket, jnp.int32(0), pairs)

        def search() -> "Lbfgs":
            end = jnp.stack([self.length, slope])
            bracket = self.bracket.at[:, jnp.where(short, 0, 1)].set(end)
            (low, high), (falling, rising) = bracket
            share = jnp.clip(jnp.nan_to_num(safe_divide(falling, falling - rising)), 0.1, 0.9)
            length = jnp.where(high < jnp.inf, low + share * (high - low), 4 * low)
            return self._replace(length=length, bracket=bracket, trials=self.trials + 1)

        return jax.lax.cond(searches, search, advance)
