"""Which of a guarantee's assumptions a problem is not known to meet."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.adversaries.replay import Replay
from cocojax.adversaries.sequences import rounds_at
from cocojax.analysis.ellipsoid import Answer, minimise
from cocojax.geometry.convex_set import as_convex_set
from cocojax.geometry.tangents import values_at
from cocojax.guarantees import Assumption, is_stated
from cocojax.protocols import Problem
from cocojax.safe import safe_norm

# The search for a point with slack is only for a remark, so it must stay quick.
_MOST_DIMENSIONS = 30


class Facts:
    """What is known of one adversary's problem."""

    def __init__(self, adversary: Any, problem: Problem) -> None:
        self._adversary, self._problem = adversary, problem

    def unmet(self, policy: Any) -> list[Assumption]:
        guarantee = getattr(policy, "guarantee", None)
        needed = () if guarantee is None else guarantee.assumptions
        return [assumption for assumption in needed if not self._holds(assumption, policy)]

    def _holds(self, assumption: Assumption, policy: Any) -> bool:
        stated = bool(is_stated(assumption, policy, self._problem))
        return stated or (assumption is Assumption.SLATER and self._has_slack)

    @functools.cached_property
    def _has_slack(self) -> bool:
        adversary = self._adversary
        if not isinstance(adversary, Replay) or adversary.domain.center.size > _MOST_DIMENSIONS:
            return False
        return bool(_search_for_slack(adversary, self._problem.horizon))


@functools.partial(jax.jit, static_argnames="horizon")
def _search_for_slack(replay: Replay, horizon: int) -> jax.Array:
    constraints = jax.vmap(functools.partial(rounds_at, replay.constraints))(jnp.arange(horizon))
    worst = jax.value_and_grad(lambda x: values_at(constraints, x, horizon).max())
    domain = as_convex_set(replay.domain)
    found = minimise(lambda x: Answer(*worst(x), jnp.zeros(()), jnp.zeros_like(x)), domain)
    value, gradient = worst(found.point)
    return value < -64 * jnp.finfo(value.dtype).eps * safe_norm(gradient) * domain.diameter
