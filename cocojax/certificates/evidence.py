"""What is known of a run's functions: what was stated, and what was seen as it was played.

Whatever is seen is attained somewhere on the domain, so it can only contradict a false statement.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cocojax.certificates.premises import Premises, parts_of
from cocojax.geometry.constants import Constants, HasLeast, constants_of, has_exact_constants
from cocojax.geometry.convex_set import ConvexSet
from cocojax.geometry.tangents import tangents
from cocojax.identity.structure import is_key
from cocojax.members import offers
from cocojax.numerics.safe import safe_divide, safe_norm
from cocojax.numerics.summation import Total
from cocojax.protocols import Function, Problem
from cocojax.pytree import Array, Scalar, pytree_dataclass, static, working_dtype


def rounding() -> float:
    """The relative error that is forgiven where two computations of one constant are compared."""
    return 64 * float(jnp.finfo(working_dtype()).eps)


class Peaks(NamedTuple):
    """The greatest value of each, over the rounds. None and NaN stand for "not known".

    Attributes:
        gain: Of −f.
        lipschitz: Of the gradients' length, for the costs and for the constraints.
        smoothness: Likewise of the least M with |∇h|² ≤ 2M·h.
        flatness: Of −μ.
        constraint: Of each of a constraint's numbers, and in a second row of their negatives.
    """

    cost: Any = None
    gain: Any = None
    violation: Any = None
    lipschitz: Any = None
    smoothness: Any = None
    flatness: Any = None
    constraint: Any = None

    @classmethod
    def stated(cls, problem: Problem) -> "Peaks":
        low, high = problem.cost_range or (jnp.nan, jnp.nan)
        smoothness = parts_of(problem.smoothness, problem.smoothness_parts) or (jnp.inf, jnp.inf)
        lipschitz = parts_of(problem.lipschitz, problem.lipschitz_parts)
        return cls(
            cost=high,
            gain=-low,
            violation=problem.max_violation,
            lipschitz=lipschitz and jnp.asarray(lipschitz, dtype=float),
            smoothness=jnp.where(problem.self_bounding, jnp.asarray(smoothness), jnp.inf),
            flatness=None if problem.strong_convexity is None else -problem.strong_convexity,
        )

    def joined(self, other: "Peaks") -> "Peaks":
        pairs = zip(self, other, strict=True)
        return Peaks(*(b if a is None else a if b is None else jnp.fmax(a, b) for a, b in pairs))


class Seen(NamedTuple):
    """The peaks so far, and the sums of `Lookout.tangent` where the costs' μ is not worked out."""

    peaks: Peaks
    tangents: Total | None


@pytree_dataclass
class Lookout:
    """Measures what the premises speak of, and nothing else.

    Constants that can be worked out exactly are. Other functions are measured at the given points.

    Attributes:
        ranges: Whether to measure the values.
        slopes: Whether to measure the gradients, and the constraints' changes.
    """

    premises: Premises
    domain: ConvexSet
    ranges: bool = static()
    slopes: bool = static()

    def start(self, f: Function, g: Function) -> Seen:
        """Before any round, given functions with the shapes of every round's."""
        x = jnp.asarray(self.domain.center, dtype=float)
        peaks = jax.tree.map(lambda peak: jnp.full(peak.shape, jnp.nan), self.peaks(f, g, x))
        sums = self.slopes and not has_exact_constants(f, self.domain)
        return Seen(peaks, Total.zeros((x.size + 2,)) if sums else None)

    def add(self, seen: Seen, f: Function, g: Function, x: jax.Array) -> Seen:
        self, f, g, x = jax.lax.stop_gradient((self, f, g, x))
        sums = seen.tangents and seen.tangents.plus(jax.lax.stop_gradient(self.tangent(f, x)))
        return Seen(seen.peaks.joined(self.peaks(f, g, x)), sums)

    def peaks(self, f: Function, g: Function, x: jax.Array) -> Peaks:
        """Those of one round."""
        if not (self.ranges or self.slopes):
            return Peaks()
        premises = self.premises
        found: dict[str, Any] = {}
        cost = self._measured(f, x, (premises.cost_range or (0, 0))[1])
        constraint = self._measured(g, x, premises.max_violation)
        if self.ranges:
            found |= {"cost": cost.high, "gain": -cost.low, "violation": constraint.high}
        if self.slopes and premises.lipschitz is not None:
            found["lipschitz"] = _or_worst(jnp.stack([cost.lipschitz, constraint.lipschitz]))
        if self.slopes and premises.smoothness is not None:
            found["smoothness"] = _or_worst(jnp.stack([cost.smoothness, constraint.smoothness]))
        if self.slopes and premises.strong_convexity is not None:
            found["flatness"] = -cost.strong_convexity
        if self.slopes and premises.fixed_constraints:
            leaves = [jax.random.key_data(a) if is_key(a) else a for a in jax.tree.leaves(g)]
            numbers = jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, leaves)], dtype=float)
            found["constraint"] = jnp.stack([numbers, -numbers])
        return jax.lax.stop_gradient(Peaks(**{n: jnp.asarray(v, float) for n, v in found.items()}))

    def tangent(self, f: Function, x: jax.Array) -> jax.Array:
        """The parabola of curvature μ that touches f at x, about the domain's centre.

        It is given as its value there, the size of that value's terms, and its gradient there.
        """
        value, gradient = jax.value_and_grad(f)(x)
        center, diameter, mu = self.domain.center, self.domain.diameter, self._mu
        offset = x - center
        level = value + jnp.sum((mu / 2 * offset - gradient) * offset)
        size = jnp.abs(value) + (safe_norm(gradient) + mu * diameter) * (diameter + safe_norm(x))
        return jnp.concatenate([jnp.stack([level, size]), gradient - mu * offset])

    def shortfall(self, seen: Seen, x: jax.Array, cost: jax.Array, rounds: int) -> Scalar:
        """How far the total `cost` at x lies below the parabolas, relative to their size.

        The proofs use convexity only in that this is not positive at the comparator.
        """
        if seen.tangents is None:
            return jnp.nan
        sums, offset = seen.tangents.value, x - self.domain.center
        floor = sums[0] + jnp.sum((sums[2:] + float(rounds) * self._mu / 2 * offset) * offset)
        return _or_worst(safe_divide(floor - cost, sums[1] + jnp.abs(cost)))

    @property
    def _mu(self) -> Scalar:
        return 0.0 if self.premises.strong_convexity is None else self.premises.strong_convexity

    def _measured(self, h: Function, x: jax.Array, scale: Scalar | None) -> Constants:
        """Here M is the least with |∇h|² ≤ 2M·h, and what is not measured is NaN."""
        # A cover is played as a whole, so its values anywhere matter.
        whole_domain = self.slopes or self.premises.cover is not None
        exact = whole_domain and has_exact_constants(h, self.domain)
        if exact and (constants := constants_of(h, self.domain)):
            known = constants.reduced()
            smoothness = jnp.where(known.self_bounding, known.smoothness, jnp.inf)
            low = jnp.min(h.least(self.domain)) if offers(h, HasLeast) else known.low
            gain, high, flatness = map(_or_worst, (-low, known.high, -known.strong_convexity))
            return Constants(
                known.lipschitz, smoothness, -gain, high, known.self_bounding, -flatness
            )
        if not self.slopes:
            return Constants(jnp.nan, jnp.nan, jnp.min(h(x)), jnp.max(h(x)), False, jnp.nan)
        values, gradients = tangents(h, x)
        squares = jnp.sum(gradients**2, axis=1)
        # Near a zero of h, its value is mostly rounding.
        raised = values + rounding() * (1 if scale is None else scale)
        smoothness = jnp.where(raised > 0, squares / (2 * raised), jnp.inf).max()
        lipschitz = squares.max() ** 0.5
        return Constants(lipschitz, smoothness, values.min(), values.max(), False, jnp.nan)


def _or_worst(measured: Array | Scalar) -> jax.Array:
    """A measurement that failed is no evidence. As NaN, it would pass for one that was not made."""
    return jnp.where(jnp.isnan(measured), jnp.inf, measured)
