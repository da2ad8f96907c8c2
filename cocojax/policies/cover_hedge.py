"""Algorithm 2 of the paper."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.certificates.premises import Premises
from cocojax.geometry.covers import Cover
from cocojax.geometry.evaluation import average, evaluate
from cocojax.geometry.points import weighted_mean
from cocojax.learners.constrained_hedge import PAPER_C, ConstrainedHedge, hedge_bounds, hedge_rate
from cocojax.numerics.units import Units, check_unit_range
from cocojax.policies.on_cover import MOST_POINTS, OnCover, checked_delta
from cocojax.protocols import Bounds, Certificate, Evidence, Function, Problem
from cocojax.protocols.capabilities import Split, checked_split
from cocojax.protocols.guarantees import Guarantee, paper_guarantee
from cocojax.pytree import Array, Scalar, pytree_dataclass
from cocojax.validation import NON_NEGATIVE, POSITIVE, UNIT, at_most, checked, count, parameter


class State(NamedTuple):
    """`values_in_range` is None where the range is known without watching the cover's values."""

    learner: ConstrainedHedge
    cover: Cover
    slack: jax.Array
    units: Units
    values_in_range: jax.Array | None

    def weights(self) -> jax.Array:
        """The weight on each of `cover.points`."""
        return self.learner.weights().ravel()

    def mean(self, values: Array) -> jax.Array:
        return weighted_mean(values, self.learner.masses())


@pytree_dataclass
class CoverHedge(OnCover):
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
        split: Have the engine spread the cover over all devices, or over those given. The results
            are the same.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.CoverHedge(beta=1), cj.adversaries.PlantedNonSmooth(1)
        >>> out = cj.simulate(policy, adversary, horizon=500)
        >>> print(f"regret {out.regret:.0f} ≤ {out.regret_bound:.0f}")
        regret -248 ≤ 1871
        >>> print(f"CCV {out.ccv:.0f} ≤ {out.ccv_bound:.0f}")
        CCV 381 ≤ 1188
    """

    beta: Scalar = parameter(0.75, UNIT)
    budget: Scalar = parameter(0.0, NON_NEGATIVE)
    delta: float | None = checked(checked_delta, None, static=True)
    points: int | None = count(None, most=MOST_POINTS)
    cover: Cover | None = None
    c: Scalar = parameter(PAPER_C, POSITIVE)
    split: Split = checked(checked_split, False, static=True)

    @property
    def guarantee(self) -> Guarantee:
        return paper_guarantee(self.beta, "Õ(√(dT) + T^β)", "Õ(d·T^(1−β))")

    def init(self, problem: Problem) -> State:
        cover = self._cover(problem)
        unknown_range = problem.cost_range is None or problem.max_violation is None
        return State(
            ConstrainedHedge.start(cover.layout.shape, self._rate(problem)),
            cover,
            jnp.asarray(self._slack(problem)),
            Units.of(problem),
            jnp.asarray(True) if unknown_range or problem.watch_values else None,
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
        self._check_cover(problem)
        check_unit_range(problem, "CoverHedge")

    def bounds(self, problem: Problem) -> Bounds:
        """Algorithm 1's bounds for N_δ experts, each plus GδT."""
        units = Units.of(problem)
        budget, size = self.budget / units.violation_unit, self._cover(problem).size
        bounds = hedge_bounds(self._rate(problem), budget, problem.horizon, size)
        return units.restore(Bounds(*(b + self._slack(problem) * problem.horizon for b in bounds)))

    def premises(self, problem: Problem) -> Premises:
        return self._cover_premises(problem, Units.of(problem).violation_unit, self.budget)

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        watched = evidence.state.values_in_range
        return Certificate(self.bounds(problem), True if watched is None else watched)

    def map_points(self, function: Callable[[jax.Array], jax.Array], state: State) -> State:
        hedge = state.learner.hedge._replace(losses=function(state.learner.hedge.losses))
        return state._replace(learner=state.learner._replace(hedge=hedge))

    def _rate(self, problem: Problem) -> jax.Array:
        budget = self.budget / Units.of(problem).violation_unit
        return hedge_rate(self.beta, budget, problem.horizon, self._cover(problem).size, self.c)
