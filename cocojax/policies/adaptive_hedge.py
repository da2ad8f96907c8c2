"""Algorithm 4 of the paper. The comments give the numbers of the lines in its box."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.certificates.premises import Premises
from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, Scalar, array_module, is_concrete, pytree_dataclass
from cocojax.core.validation import Limits, Validated, at_most, checked, checked_array, parameter
from cocojax.geometry.experts import count_experts, expert_costs
from cocojax.learners.hedge import Hedge, normalised, small_loss_bound
from cocojax.numerics.units import RESCALE_REMEDY, Units, check_unit_range
from cocojax.protocols import Bounds, Certificate, Evidence, Function, Problem
from cocojax.protocols.guarantees import PAPER, Assumption, Guarantee, Rate


class State(NamedTuple):
    hedge: Hedge
    units: Units
    rounds_played: jax.Array
    losses_in_range: jax.Array


@pytree_dataclass
class AdaptiveHedge(Validated):
    """Algorithm 4: Hedge on the costs alone, with η_t = √(ln N / (G·(L̃ + γG))).

    Here G is the last round's bound on the costs and L̃ the learner's total cost. By Theorem 1,
    regret is at most 2γ·√(L*·G_T·ln N) + 7γ²·G_T·ln N. It ignores the constraints.

    Args:
        gamma: A bound on G_t / G_(t−1), at least 1.
        loss_bounds: G_1, …, G_T, for costs that grow: round t's lie in [0, G_t]. They may not fall,
            and G_0 is 1. G_t is read only after round t is played. By default all are 1.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.AdaptiveHedge(), cj.adversaries.PaperExperts()
        >>> out = cj.simulate(policy, adversary, horizon=200)
        >>> print(f"regret {out.regret:.1f} ≤ {out.regret_bound:.0f}")
        regret -17.8 ≤ 44
    """

    gamma: Scalar = parameter(1.0, Limits(1.0))
    loss_bounds: Array | None = checked(checked_array, None)

    guarantee: ClassVar[Guarantee] = Guarantee(
        regret=Rate("O(√(T ln N))", 0.5),
        assumptions=(Assumption.EXPERTS,),
        reference=PAPER,
        provenance="paper",
    )

    def init(self, problem: Problem) -> State:
        # Line 2: L̃_0 = 0, L_0 = 0 and G_0 = 1.
        hedge = Hedge.start((count_experts(problem, "AdaptiveHedge"),), 1.0, problem.horizon)
        units = Units.of(problem) if self.loss_bounds is None else Units()
        return State(hedge, units, jnp.zeros((), jnp.int32), jnp.asarray(True))

    def act(self, state: State) -> jax.Array:
        # Line 4: η_t = √(ln N / (G_(t−1)·(L̃_(t−1) + γ·G_(t−1)))).
        eta = state.hedge.learning_rate(self.gamma)
        # Line 5: p_t(i) ∝ exp(−η_t·L_(t−1)(i)).
        return normalised(state.hedge.masses(eta))

    def update(self, state: State, f: Function, g: Function) -> State:
        hedge, units, played, in_range = state
        # Line 6: the loss vector l_t is revealed.
        losses = units.cost(expert_costs(f, hedge.losses.size))
        # Line 8: G_t is an upper bound on l_t. The certificate needs that to be true.
        bound = 1.0 if self.loss_bounds is None else jnp.asarray(self.loss_bounds)[played]
        in_range &= jnp.all(at_most(losses, bound) & at_most(bound - losses, bound))
        # Line 7: L̃_t = L̃_(t−1) + ⟨l_t, p_t⟩ and L_t = L_(t−1) + l_t.
        hedge = hedge.update(losses, own_loss=jnp.sum(losses * self.act(state)), loss_bound=bound)
        return State(hedge, units, played + 1, in_range)

    def check(self, problem: Problem) -> None:
        count_experts(problem, "AdaptiveHedge")
        if self.loss_bounds is None:
            remedy = f"{RESCALE_REMEDY} For costs that grow, give loss_bounds and gamma."
            check_unit_range(problem, "AdaptiveHedge", violations=False, remedy=remedy)
            return
        horizon = problem.known_horizon
        if self.loss_bounds.ndim != 1 or len(self.loss_bounds) < horizon:
            raise InputError(
                f"loss_bounds needs one value for each of the {horizon} rounds, "
                f"but has shape {self.loss_bounds.shape}."
            )
        if is_concrete(self) and not (allowed := self._growth_allowed(problem)).all():
            at = int(np.argmin(allowed))
            raise InputError(
                f"loss_bounds goes from {self.loss_bounds[at - 1] if at else 1:g} to "
                f"{self.loss_bounds[at]:g} at index {at}. It starts from 1, may not fall, and may "
                f"grow by a factor of at most gamma = {self.gamma:g} a round. "
                "Take its running maximum, or raise gamma."
            )

    def premises(self, problem: Problem) -> Premises:
        return Premises(on_experts=True, budget=np.inf, anytime=True)

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        hedge, units, _, losses_in_range = evidence.state
        best_loss = evidence.rounds * units.cost(evidence.best_cost / evidence.rounds)
        regret = small_loss_bound(
            hedge.losses.size, jnp.maximum(best_loss, 0), hedge.loss_bound, self.gamma
        )
        in_range = losses_in_range & self._growth_allowed(problem).all()
        return Certificate(units.restore(Bounds(regret)), in_range)

    def _growth_allowed(self, problem: Problem) -> Array:
        """For each round, whether G_(t−1) ≤ G_t ≤ γ·G_(t−1)."""
        if self.loss_bounds is None:
            return np.asarray(True)
        xp = array_module(self)
        bounds = xp.asarray(self.loss_bounds)[: problem.horizon]
        previous = xp.concatenate([xp.ones(1, bounds.dtype), bounds[:-1]])
        return at_most(previous, bounds) & at_most(bounds, self.gamma * previous)
