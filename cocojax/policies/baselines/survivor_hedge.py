"""Hedge over whatever has never violated."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from cocojax.certificates.premises import Premises
from cocojax.core.errors import InputError
from cocojax.core.pytree import Scalar, is_concrete, pytree_dataclass
from cocojax.core.validation import Limits, at_most, checked, count, parameter
from cocojax.geometry.covers import Cover
from cocojax.geometry.evaluation import evaluate
from cocojax.geometry.experts import expert_costs, expert_violations
from cocojax.geometry.points import weighted_mean
from cocojax.learners.hedge import Hedge, normalised
from cocojax.numerics.units import Units, check_unit_range
from cocojax.policies.on_cover import MOST_POINTS, OnCover, checked_delta
from cocojax.protocols import Bounds, Certificate, Evidence, Function, Problem
from cocojax.protocols.guarantees import Assumption, Guarantee, Rate

# A loss that gives no weight. Infinity would give NaN gradients.
_DROPPED = 1e30
_GAMMA = 1.0


class State(NamedTuple):
    """`cover` is None on experts."""

    hedge: Hedge
    cover: Cover | None
    slack: jax.Array
    units: Units
    costs_in_range: jax.Array

    def masses(self) -> jax.Array:
        return self.hedge.masses(self.hedge.learning_rate(_GAMMA))

    def weights(self) -> jax.Array:
        """The weight on each expert, or on each of `cover.points`."""
        return normalised(self.masses()).ravel()


@pytree_dataclass
class SurvivorHedge(OnCover):
    """Adaptive Hedge on the costs, over the experts that have never violated.

        p ∝ exp(−η·L) on the survivors, and 0 elsewhere

    On any other problem it runs on a δ-cover, drops a point once g > Gδ there, and plays the mean.
    A round that would drop every survivor drops none. It needs costs in [0, 1]. Sarkar and Sinha
    (arXiv 2610.03983, of which we read only the abstract) claim O(log² T) CCV for a continuous form
    of the idea; this is not their algorithm.

    Args:
        delta: The radius of a lattice cover. By default 1/T.
        points: In place of `delta`, the most points that the lattice may have.
        cover: In place of either, a cover from `cocojax.covers`.
        budget: It must be 0: a comparator that may violate could be dropped.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.SurvivorHedge(), cj.adversaries.PaperExperts()
        >>> out = cj.simulate(policy, adversary, horizon=200)
        >>> print(f"regret {out.regret:.1f} ≤ {out.regret_bound:.0f}, CCV {out.ccv:.1f}")
        regret 1.6 ≤ 70, CCV 0.5
    """

    delta: float | None = checked(checked_delta, None, static=True)
    points: int | None = count(None, most=MOST_POINTS)
    cover: Cover | None = None
    budget: Scalar = parameter(0.0, Limits(0.0, 0.0))

    def __post_init__(self) -> None:
        if is_concrete(self.budget) and jnp.ndim(self.budget) == 0 and self.budget != 0:
            raise InputError(
                "SurvivorHedge drops whatever violates once, so its budget must be 0. "
                "For a budget, use TemperedHedge or TemperedCoverHedge."
            )
        super().__post_init__()

    guarantee: ClassVar[Guarantee] = Guarantee(
        regret=Rate("O(√(T ln N))", 0.5),
        violation=Rate("O(N)", 0.0),
        assumptions=(Assumption.EXPERTS,),
        reference="cocojax",
        provenance="our own rule",
    )

    def prepare(self, problem: Problem) -> "SurvivorHedge":
        return self if self._on_experts(problem) else super().prepare(problem)

    def init(self, problem: Problem) -> State:
        cover = None if self._on_experts(problem) else self._cover(problem)
        shape = problem.domain.center.shape if cover is None else cover.layout.shape
        slack = jnp.asarray(0 if cover is None else self._slack(problem), dtype=float)
        hedge = Hedge.start(shape, 1.0, problem.horizon)
        return State(hedge, cover, slack, Units.of(problem), jnp.asarray(True))

    def act(self, state: State) -> jax.Array:
        if state.cover is None:
            return state.weights()
        masses = state.masses()
        return jnp.stack([weighted_mean(axis, masses) for axis in state.cover.layout.coordinates])

    def update(self, state: State, f: Function, g: Function) -> State:
        hedge, cover, slack, units, in_range = state
        if cover is None:
            experts = hedge.losses.size
            costs, signed = expert_costs(f, experts), expert_violations(g, experts)
        else:
            costs, signed = evaluate(f, cover.layout), evaluate(g, cover.layout)
        costs = units.cost(costs)
        in_range &= at_most(jnp.max(jnp.abs(2 * costs - 1)), 1)
        dropped = (units.violation(signed) > slack) | (hedge.losses >= _DROPPED / 2)
        dropped &= ~dropped.all()
        hedge = hedge.update(costs, weighted_mean(costs, state.masses()), loss_bound=1.0)
        hedge = hedge._replace(losses=jnp.where(dropped, _DROPPED, hedge.losses))
        return State(hedge, cover, slack, units, in_range)

    def check(self, problem: Problem) -> None:
        if not self._on_experts(problem):
            self._check_cover(problem)
        check_unit_range(problem, "SurvivorHedge", violations=False)

    def premises(self, problem: Problem) -> Premises:
        if self._on_experts(problem):
            return Premises(on_experts=True, anytime=True)
        return self._cover_premises(problem, max_violation=math.inf)

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        hedge, _, slack, units, in_range = evidence.state
        size, rounds = hedge.losses.size, evidence.rounds
        regret = 2 * (rounds * math.log(size)) ** 0.5 + 7 * math.log(size) + slack * rounds
        worst = math.nan if evidence.max_violation is None else evidence.max_violation
        # A round that violates by more than the slack drops at least one survivor.
        ccv = (size - 1) * units.violation(worst) + slack * rounds
        return Certificate(units.restore(Bounds(regret, ccv)), in_range)

    def _on_experts(self, problem: Problem) -> bool:
        return problem.on_experts and self.delta is self.points is self.cover is None
