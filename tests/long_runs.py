"""Adversaries that repeat the same few numbers for millions of rounds, and turn once."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import cocojax as cj
from cocojax.functions import Affine, SquaredDistance


def _either(late, after, before):
    """Rounded to float32, so that both precisions are given the same numbers."""
    return jnp.where(late, np.float32(after), np.float32(before)).astype(float)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Experts:
    """The leader changes. The second expert violates by `risk` in every third round."""

    turn: int
    risk: float = 0.0
    scale: float = 1.0

    def problem(self, horizon):
        return cj.adversaries.expert_problem(3, horizon)

    def draw(self, key, i):
        costs = _either(i > self.turn, [0.9, 0.1, 0.7], [0.2, 0.8, 0.3])
        violations = _either(i % 3 == 0, [0, 1, 0], 0) * self.risk
        return cj.adversaries.expert_round(costs * self.scale, violations)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Targets:
    """Squared distances to a target that moves, and a constraint that binds every third round."""

    turn: int
    weight: float = 0.125
    domain: object = dataclasses.field(default=None, metadata={"static": True})

    def problem(self, horizon):
        domain = (
            cj.domains.Box([0, 0], [1, 1])
            if self.domain == "box"
            else cj.domains.Ball([0.5, 0.5], 0.5)
        )
        known = {"lipschitz": 1.0, "smoothness": 1.0, "cost_range": (0, 1), "max_violation": 1.0}
        return cj.Problem(domain, horizon, **known)

    def draw(self, key, i):
        target = _either(i > self.turn, [1.3, 0.6], [0.7, 1.2])
        normal, offset = _either(True, [0.4, 0.3], 0), _either(i % 3 == 0, -0.57, -0.8)
        return SquaredDistance(target, self.weight), Affine(normal, offset)
