"""The step x ← P(x − step), which in a long run loses nothing to rounding."""

import jax

from cocojax.identity.structure import Structure
from cocojax.numerics.summation import Remainder, Total
from cocojax.protocols import Domain


def projected_step(
    domain: Domain, x: jax.Array, remainder: Remainder, step: jax.Array
) -> tuple[jax.Array, Remainder]:
    """The next point, and what rounding has taken from it.

    Without the remainder, steps of 1/t would not move a float32 at all by t = 10⁷.
    """
    if remainder is None:
        return domain.project(x - step), None
    target, lost = Total.of_two(x, remainder - step)
    nearest = domain.project(target)
    if Structure(domain).is_built_in:
        # The projection rounds too. It should move a point only in a direction that its own
        # derivative removes, so what that leaves is rounding. A user's derivative may be wrong.
        fixed, *moves = jax.lax.stop_gradient((domain, target, target - nearest + lost))
        lost = jax.jvp(fixed.project, moves[:1], moves[1:])[1]
    return nearest, jax.lax.stop_gradient(lost)
