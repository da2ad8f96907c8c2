"""Algorithm 2 of the paper. The comments give the numbers of the lines in its box.

`CoverState` is its reduction of a convex problem to experts, which `TemperedCoverHedge` uses too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.certificates.premises import Premises
from cocojax.core.pytree import Array, Flag, Scalar, pytree_dataclass
from cocojax.core.validation import NON_NEGATIVE, POSITIVE, UNIT, at_most, checked, count, parameter
from cocojax.geometry.covers import Cover
from cocojax.geometry.evaluation import average, evaluate
from cocojax.geometry.points import weighted_mean
from cocojax.numerics.units import Units, check_unit_range
from cocojax.policies.lyapunov_hedge import PAPER_C, ConstrainedHedge, Parameters
from cocojax.policies.on_cover import MOST_POINTS, OnCover, checked_delta
from cocojax.policies.on_experts import ExpertRound, LearnsWeights
from cocojax.protocols import Bounds, Certificate, Evidence, Function, Problem
from cocojax.protocols.capabilities import Split, checked_split
from cocojax.protocols.guarantees import Guarantee, paper_guarantee


class CoverState(NamedTuple):
    """A learner of weights whose experts are the points of a cover.

    Attributes:
        slack: Gδ.
        values_in_range: Whether the values at the cover's points have stayed in [0, 1]. It is None
            if that is known without looking at them.
    """

    learner: LearnsWeights
    cover: Cover
    slack: jax.Array
    units: Units
    values_in_range: jax.Array | None

    @classmethod
    def start(
        cls, learner: LearnsWeights, cover: Cover, slack: Scalar, problem: Problem
    ) -> "CoverState":
        unknown_range = problem.cost_range is None or problem.max_violation is None
        in_range = jnp.asarray(True) if unknown_range or problem.watch_values else None
        return cls(learner, cover, jnp.asarray(slack), Units.of(problem), in_range)

    def update(self, f: Function, g: Function) -> "CoverState":
        points, units, in_range = self.cover.layout, self.units, self.values_in_range
        # Line 3: the cost of expert i is f_t(x^i), and its violation is max(0, g_t(x^i) − Gδ).
        costs, signed = units.cost(evaluate(f, points)), evaluate(g, points)
        violations = jax.nn.relu(units.violation(signed) - self.slack)
        if in_range is not None:
            in_range &= at_most(jnp.max(jnp.maximum(jnp.abs(2 * costs - 1), violations)), 1)
        own_cost = units.cost(average(f, points, self.mean))
        # Line 3: run the experts' algorithm on those, to obtain the next distribution.
        seen = ExpertRound(costs, violations, own_cost, self.mean(violations))
        return self._replace(learner=self.learner.update(seen), values_in_range=in_range)

    def action(self) -> jax.Array:
        # Line 4: x_t = Σ p_t(i)·x^i.
        return jnp.stack([self.mean(axis) for axis in self.cover.layout.coordinates])

    def mean(self, values: Array) -> jax.Array:
        """Σ p_t(i)·values(i)."""
        return weighted_mean(values, self.learner.masses())

    def weights(self) -> jax.Array:
        """The weight on each of `cover.points`."""
        return self.learner.weights().ravel()

    @property
    def in_range(self) -> Flag:
        return True if self.values_in_range is None else self.values_in_range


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

    def init(self, problem: Problem) -> CoverState:
        # Line 1: a δ-cover of the domain, by default with δ = 1/T.
        cover = self._cover(problem)
        algorithm_1 = ConstrainedHedge.start(cover.layout.shape, self._parameters(problem))
        return CoverState.start(algorithm_1, cover, self._slack(problem), problem)

    def act(self, state: CoverState) -> jax.Array:
        return state.action()

    def update(self, state: CoverState, f: Function, g: Function) -> CoverState:
        return state.update(f, g)

    def check(self, problem: Problem) -> None:
        self._check_cover(problem)
        check_unit_range(problem, type(self).__name__)

    def premises(self, problem: Problem) -> Premises:
        most = Units.of(problem).violation_unit
        return self._cover_premises(problem, most, self.budget, anytime=False)

    def bounds(self, problem: Problem) -> Bounds:
        """The bounds of Algorithm 1 for N_δ experts, each plus GδT."""
        return self._with_slack(self._parameters(problem).bounds(), problem, problem.known_horizon)

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        return Certificate(self.bounds(problem), evidence.state.in_range)

    def map_points(
        self, function: Callable[[jax.Array], jax.Array], state: CoverState
    ) -> CoverState:
        return state._replace(learner=state.learner.map_experts(function))

    def _parameters(self, problem: Problem) -> Parameters:
        experts, budget = self._cover(problem).size, Units.of(problem).budget(self.budget)
        return Parameters(experts, problem.known_horizon, self.beta, self.c, budget)
