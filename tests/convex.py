"""Domains and function families, each beside its statement in cvxpy."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from cocojax import functions as fn
from cocojax.domains import Ball, Box, Polytope, Simplex


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cylinder:
    """A user's own domain, with only the three basic members."""

    height: float = 0.5

    @property
    def center(self):
        return jnp.zeros(3)

    @property
    def diameter(self):
        return 2 * (1 + self.height**2) ** 0.5

    def project(self, x):
        disc = x[:2] / jnp.sqrt(jnp.maximum(x[:2] @ x[:2], 1))
        return jnp.append(disc, jnp.clip(x[2], -self.height, self.height))


def make_domain(kind, d=3):
    """A domain, and a function that gives its cvxpy constraints."""
    if kind == "simplex":
        return Simplex(d), lambda x: [x >= 0, cp.sum(x) == 1]
    if kind == "box":
        lower, upper = -np.linspace(0.5, 1, d), np.linspace(0.2, 1, d)
        return Box(lower, upper), lambda x: [x >= lower, x <= upper]
    if kind == "ball":
        return Ball(np.full(d, 0.1), 0.9), lambda x: [cp.norm(x - 0.1) <= 0.9]
    if kind == "polytope":
        a = np.r_[-np.eye(d), np.ones((1, d)), np.random.default_rng(1).normal(size=(2 * d, d))]
        b = np.r_[np.full(d, 0.5), 1, np.full(2 * d, 0.8)]
        return Polytope(a, b), lambda x: [a @ x <= b]
    return Cylinder(), lambda x: [cp.norm(x[:2]) <= 1, cp.abs(x[2]) <= 0.5]


DOMAINS = ["simplex", "box", "ball", "polytope", "own"]


def _rows(x, like):
    return np.ones((len(like), 1)) @ cp.reshape(x, (1, -1), order="C")


def _absolute_residual(x, data):
    return jnp.abs(data["a"] @ x - data["y"])


def make_family(kind, rounds, d, rng):
    """T functions, and their values in cvxpy as a vector."""
    a, b = rng.normal(size=(rounds, d)) / d**0.5 + 0.3, rng.normal(size=rounds)
    weight = rng.uniform(0.5, 1, rounds)
    if kind == "affine":
        return fn.Affine(a, b), lambda x: a @ x + b
    if kind == "hinge":
        return fn.SquaredHinge(a, b), lambda x: cp.square(cp.pos(a @ x + b))
    if kind == "distance":
        return fn.SquaredDistance(a, weight), lambda x: cp.multiply(
            weight, cp.sum_squares(x) - 2 * a @ x + (a**2).sum(1)
        )
    if kind == "l1":
        return fn.L1Distance(a, weight), lambda x: cp.multiply(
            weight, cp.sum(cp.abs(_rows(x, a) - a), 1)
        )
    if kind == "squares":
        return fn.LeastSquares(
            np.stack([a, a[::-1]], 1), np.stack([b, weight], 1)
        ), lambda x: (cp.square(a @ x - b) + cp.square(a[::-1] @ x - weight)) / 2
    if kind == "logistic":
        return fn.Logistic(a, np.sign(b)), lambda x: cp.logistic(-cp.multiply(np.sign(b), a @ x))
    return fn.Custom(_absolute_residual, {"a": a, "y": b}), lambda x: cp.abs(a @ x - b)


FAMILIES = ["affine", "hinge", "distance", "l1", "squares", "logistic", "custom"]


def half_spaces(planted, rounds, count, rng, margin=0.3):
    """(a, b) for `count` half-spaces a round that hold at the planted point."""
    a = rng.normal(size=(rounds, count, len(planted))) / len(planted) ** 0.5
    return a, -a @ np.asarray(planted) - margin * rng.random((rounds, count))
