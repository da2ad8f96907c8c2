"""Sinha and Vaze, "Optimal Algorithms for Online Convex Optimization with Adversarial
Constraints" (NeurIPS 2024)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.errors import InputError
from cocojax.geometry.functions import violation
from cocojax.kernels.ogd import AdaptiveOGD
from cocojax.kernels.queue import Queue
from cocojax.kernels.tradeoff import only_if
from cocojax.kernels.units import at_most
from cocojax.protocols import Bounds, Certificate, Evidence, Function, Problem
from cocojax.pytree import Scalar, pytree_dataclass
from cocojax.safe import safe_divide
from cocojax.validation import POSITIVE, Validated, parameter


class State(NamedTuple):
    learner: AdaptiveOGD
    queue: Queue
    scale: jax.Array


@pytree_dataclass
class SinhaVaze2024(Validated):
    """Adaptive gradient descent on s·(f_t + λe^(λQ)·g_t⁺), with s = 1/(2GD) and λ = 1/(2√T).

    Q sums s·g_t⁺(x_t). If some action is feasible in every round, regret is at most
    2GD(√T + 1) and CCV at most 4GD·√T·ln(2 + 4T). It takes any domain and any values.
    Provenance: paper (the rule was checked against the paper's text).

    Args:
        lipschitz: G. By default the problem's, which is √N for a table in [0, 1]. A value
            below the problem's is played, but not certified.
    """

    lipschitz: Scalar | None = parameter(None, POSITIVE)

    def init(self, problem: Problem) -> State:
        return State(
            AdaptiveOGD.start(problem.domain),
            Queue.start(rate=1 / (2 * math.sqrt(problem.horizon))),
            scale=safe_divide(1.0, 2 * self._lipschitz(problem) * problem.domain.diameter),
        )

    def act(self, state: State) -> jax.Array:
        return state.learner.x

    def update(self, state: State, f: Function, g: Function) -> State:
        x, scale = state.learner.x, state.scale
        violated, violation_gradient = jax.value_and_grad(violation, argnums=1)(g, x)
        queue, surrogate = state.queue.push(scale * violated)
        gradient = scale * surrogate(jax.grad(f)(x), violation_gradient)
        return State(state.learner.update(gradient, surrogate.shrink), queue, scale)

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        lipschitz, horizon = self._lipschitz(problem), problem.horizon
        size = lipschitz * problem.domain.diameter
        bounds = Bounds(
            regret=2 * size * (math.sqrt(horizon) + 1),
            ccv=4 * size * math.sqrt(horizon) * math.log(2 + 4 * horizon),
        )
        large_enough = problem.lipschitz is None or at_most(problem.lipschitz, lipschitz)
        return Certificate(only_if(large_enough, bounds), in_range=jnp.asarray(True))

    def _lipschitz(self, problem: Problem) -> Scalar:
        lipschitz = problem.lipschitz if self.lipschitz is None else self.lipschitz
        if lipschitz is None:
            raise InputError(
                "SinhaVaze2024 needs a Lipschitz constant G of the costs and constraints. "
                "Pass lipschitz=G to the policy or to the adversary."
            )
        return lipschitz
