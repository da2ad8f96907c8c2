"""Algorithm 2 of the paper."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.errors import InputError
from cocojax.geometry.covers import Cover, lattice
from cocojax.geometry.points import average, evaluate
from cocojax.kernels.constrained_hedge import PAPER_C, ConstrainedHedge, hedge_bounds, hedge_rate
from cocojax.kernels.units import Units, at_most, check_unit_range
from cocojax.protocols import Bounds, Certificate, Evidence, Function, Problem
from cocojax.pytree import Array, Scalar, is_concrete, pytree_dataclass, static
from cocojax.validation import (
    NON_NEGATIVE,
    POSITIVE,
    UNIT,
    Validated,
    checked_count,
    checked_number,
    parameter,
)


class State(NamedTuple):
    """`values_in_range` is None where the problem states its range, so that none is watched."""

    learner: ConstrainedHedge
    cover: Cover
    slack: jax.Array
    units: Units
    values_in_range: jax.Array | None

    def weights(self) -> jax.Array:
        """The weight on each of `cover.points`."""
        return self.learner.weights().ravel()

    def mean(self, values: Array) -> jax.Array:
        """The weighted mean over the cover, in as few passes over it as will do.

        The masses are never normalised, and a lattice's axis needs only their marginal.
        """
        masses = self.learner.masses()
        constant_along = [axis for axis, length in enumerate(values.shape) if length == 1]
        marginal = jnp.sum(masses, axis=range(1, masses.ndim), keepdims=True)
        total = jnp.sum(jax.lax.optimization_barrier(marginal))  # Or XLA sums the cover again.
        return jnp.sum(values * jnp.sum(masses, axis=constant_along, keepdims=True)) / total


@pytree_dataclass
class CoverHedge(Validated):
    """Algorithm 2: Algorithm 1 on the points of a δ-cover, playing their weighted mean.

    A point's cost is f_t there, and its violation max(0, g_t − Gδ). Regret is Õ(√(dT) + T^β) and
    CCV is Õ(d·T^(1−β)), but the cover has about δ^(−d) points. It needs G, and values in [0, 1].

    Args:
        beta: The trade-off, in [0, 1]. A larger β lowers CCV and raises regret.
        budget: The total violation allowed to the comparator. It caps λ.
        delta: The radius of a lattice cover. By default the paper's, 1/T.
        points: In place of `delta`, the most points that the lattice may have.
        cover: In place of either, a cover from `cocojax.covers`, built for the same domain.
        c: The constant in λ. A lower c reacts to violations sooner, but may lose the bounds.
    """

    beta: Scalar = parameter(0.75, UNIT)
    budget: Scalar = parameter(0.0, NON_NEGATIVE)
    delta: float | None = static(default=None)
    points: int | None = static(default=None)
    cover: Cover | None = None
    c: Scalar = parameter(PAPER_C, POSITIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(choice is not None for choice in (self.delta, self.points, self.cover)) > 1:
            raise InputError("Give CoverHedge only one of delta, points and cover.")
        if not isinstance(self.cover, Cover | None):
            raise InputError(
                "cover must come from cocojax.covers.lattice or cocojax.covers.greedy."
            )
        if not is_concrete(self.delta):
            raise InputError(
                "delta sets the cover's size, so it cannot be traced. Use sweep's axes."
            )
        if self.delta is not None:
            vars(self).update(delta=float(checked_number("delta", self.delta, POSITIVE)))
        if self.points is not None:
            vars(self).update(points=checked_count("points", self.points, most=2**62))

    def prepare(self, problem: Problem) -> "CoverHedge":
        """This policy with its cover built."""
        return dataclasses.replace(self, delta=None, points=None, cover=self._cover(problem))

    def init(self, problem: Problem) -> State:
        cover = self._cover(problem)
        unknown_range = problem.cost_range is None or problem.max_violation is None
        return State(
            ConstrainedHedge.start(cover.layout.shape, self._rate(problem)),
            cover,
            jnp.asarray(self._slack(problem)),
            Units.of(problem),
            jnp.asarray(True) if unknown_range else None,
        )

    def act(self, state: State) -> jax.Array:
        return jnp.stack([state.mean(axis) for axis in state.cover.layout.coordinates])

    def update(self, state: State, f: Function, g: Function) -> State:
        points, units, in_range = state.cover.layout, state.units, state.values_in_range
        costs, signed = units.cost(evaluate(f, points)), evaluate(g, points)
        violations = jax.nn.relu(units.violation(signed) - state.slack)
        if in_range is not None:
            in_range &= at_most(jnp.max(jnp.maximum(jnp.abs(2 * costs - 1), violations)), 1)
        own_cost = units.cost(average(f, points, state.mean))
        learner = state.learner.update(costs, violations, own_cost, state.mean(violations))
        return state._replace(learner=learner, values_in_range=in_range)

    def check(self, problem: Problem) -> None:
        _lipschitz(problem)
        check_unit_range(problem, "CoverHedge")
        ours = (
            problem.domain.center.size if self.cover is None else len(self.cover.layout.coordinates)
        )
        if ours != problem.domain.center.size:
            raise InputError(
                f"The cover has {ours} coordinates but the domain has "
                f"{problem.domain.center.size}. Build the cover from the adversary's domain."
            )

    def bounds(self, problem: Problem) -> Bounds:
        """Algorithm 1's bounds for N_δ experts, each plus GδT."""
        units = Units.of(problem)
        budget, size = self.budget / units.violation_unit, self._cover(problem).size
        bounds = hedge_bounds(self._rate(problem), budget, problem.horizon, size)
        return units.restore(Bounds(*(b + self._slack(problem) * problem.horizon for b in bounds)))

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        in_range, watched = Units.of(problem).contain(evidence), evidence.state.values_in_range
        return Certificate(
            self.bounds(problem), in_range if watched is None else in_range & watched
        )

    def _cover(self, problem: Problem) -> Cover:
        if self.cover is not None:
            return self.cover
        if self.points is not None:
            return lattice(problem.domain, points=self.points)
        return lattice(problem.domain, self.delta or 1 / problem.horizon)

    def _slack(self, problem: Problem) -> Scalar:
        """Gδ, in the mapped units."""
        lipschitz = Units.of(problem).constant(_lipschitz(problem), problem.lipschitz_parts)
        return lipschitz * self._cover(problem).delta

    def _rate(self, problem: Problem) -> jax.Array:
        budget = self.budget / Units.of(problem).violation_unit
        return hedge_rate(self.beta, budget, problem.horizon, self._cover(problem).size, self.c)


def _lipschitz(problem: Problem) -> Scalar:
    if problem.lipschitz is None:
        raise InputError(
            "CoverHedge needs a Lipschitz constant G of the costs and constraints, which cannot "
            "be worked out for Custom functions. Pass lipschitz=G to the adversary."
        )
    return problem.lipschitz
