"""What the engine checks in every round, beside keeping the score."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.certificates.evidence import Lookout, Seen
from cocojax.certificates.premises import Premises
from cocojax.engine.players import ResolvedPolicy
from cocojax.geometry.convex_set import as_convex_set, overstep
from cocojax.identity.sealed import class_of
from cocojax.identity.structure import is_built_in
from cocojax.protocols import Function, Problem
from cocojax.pytree import Flag, pytree_dataclass, static
from cocojax.validation import has_limits, parameters_valid


class Log(NamedTuple):
    """What the rounds so far have shown. What is not watched is None, and costs nothing.

    Attributes:
        seen: The evidence for the certificate.
        astray: The greatest `overstep` of any action.
        invalid: 1 if a function had a parameter outside its limits, such as a negative weight.
    """

    seen: Seen
    astray: jax.Array | None
    invalid: jax.Array | None


@pytree_dataclass
class Watch:
    """Keeps the log of one policy's run."""

    lookout: Lookout
    actions: bool = static()

    @classmethod
    def of(
        cls, policy: ResolvedPolicy, problem: Problem, has_ledger: bool, comparator: bool
    ) -> "Watch":
        premises = policy.premises(problem) or Premises()
        limits = (premises.cost_range, premises.max_violation)
        constants = (premises.lipschitz, premises.smoothness, premises.strong_convexity)
        # A ledger has the ranges already, and with no comparator there are no bounds to guard.
        ranges = not has_ledger and any(limit is not None for limit in limits)
        slopes = comparator and any(constant is not None for constant in constants)
        lookout = Lookout(premises, as_convex_set(problem.domain), ranges, slopes)
        # A built-in policy projects its action, or mixes experts. Only its cover is a user's.
        stays_inside = is_built_in(class_of(policy.held)) and premises.cover is None
        return cls(lookout, actions=not stays_inside)

    def start(self, f: Function, g: Function) -> Log:
        zero = jnp.zeros(())
        invalid = zero if has_limits((f, g)) else None
        return Log(self.lookout.start(f, g), zero if self.actions else None, invalid)

    def add(self, log: Log, f: Function, g: Function, x: jax.Array) -> Log:
        seen, astray, invalid = log
        if astray is not None:
            astray = _raised(astray, overstep(self.lookout.domain, jax.lax.stop_gradient(x)))
        if invalid is not None:
            invalid = _raised(invalid, ~parameters_valid((f, g)))
        return Log(self.lookout.add(seen, f, g, x), astray, invalid)

    def left_the_domain(self, log: Log) -> Flag:
        return log.astray is not None and log.astray > self.lookout.domain.rounding_distance


def _raised(peak: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.fmax(peak, jax.lax.stop_gradient(value).astype(peak.dtype))
