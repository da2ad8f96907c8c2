"""Online constraint satisfaction: all costs are zero."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.adversaries.paper_experts import PaperExperts
from cocojax.core.members import offers
from cocojax.core.pytree import PyTree, pytree_dataclass
from cocojax.geometry.experts import PerExpert
from cocojax.geometry.functions import Family
from cocojax.geometry.points import Where
from cocojax.protocols import DrawsOnce, Function, HasHorizon, Problem
from cocojax.protocols.capabilities import is_adaptive


@pytree_dataclass
class ConstraintSatisfaction:
    """Another adversary's constraints, with zero costs. At β = 1 the paper's CCV is O(ln T).

    Args:
        source: The adversary, oblivious or adaptive, whose constraints are kept.

    Examples:
        >>> import cocojax as cj
        >>> adversary = cj.adversaries.ConstraintSatisfaction(cj.adversaries.PaperExperts())
        >>> out = cj.simulate(cj.policies.LyapunovHedge(beta=1), adversary)
        >>> print(f"cost {out.cost:.0f}, CCV {out.ccv:.0f}")
        cost 0, CCV 61
    """

    source: Any = dataclasses.field(default_factory=PaperExperts)

    @property
    def horizon(self) -> int | None:
        return self.source.horizon if offers(self.source, HasHorizon) else None

    @property
    def adaptive(self) -> bool:
        return is_adaptive(self.source)

    def problem(self, horizon: int) -> Problem:
        problem = self.source.problem(horizon)
        return dataclasses.replace(problem, cost_range=(0.0, 0.0), strong_convexity=0.0)

    def init(self, problem: Problem) -> PyTree:
        return self.source.init(problem)

    def draw_once(self, key: jax.Array, horizon: int) -> tuple[PyTree, ...]:
        return (self.source.draw_once(key, horizon),) if offers(self.source, DrawsOnce) else ()

    def draw(self, key: jax.Array, index: jax.Array, shared: tuple[PyTree, ...] = ()) -> PyTree:
        drawn = self.source.draw(key, index, *shared)
        return drawn if self.adaptive else (_zeroed(drawn[0]), drawn[1])

    def respond(
        self, memory: PyTree, drawn: PyTree, x: jax.Array
    ) -> tuple[PyTree, Function, Function]:
        memory, f, g = self.source.respond(memory, drawn, x)
        return memory, _zeroed(f), g


def _zeroed(f: Function) -> Function:
    return PerExpert(jnp.zeros_like(f.a)) if isinstance(f, PerExpert) else _Zero()


@pytree_dataclass
class _Zero(Family):
    def __call__(self, x: Where) -> jax.Array:
        return jnp.zeros(())
