"""Policies on experts. Each state holds all that `act` needs, and `f.a` is the vector of costs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

import cocojax as cj
from cocojax.functions import Affine

State = Any


def policy(cls: type) -> type:
    return jax.tree_util.register_static(dataclasses.dataclass(frozen=True)(cls))


class PlaysFirst:
    """A policy whose state is a tuple that starts with its next action."""

    def act(self, state: State) -> Array:
        return state[0]


@policy
class Exp3(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, 0 * problem.domain.center, problem.key

    def update(self, state: State, f: Affine, g: Affine) -> State:
        p, losses, key = state
        key, now = jax.random.split(key)
        arm = jax.random.choice(now, p.size, p=p)
        losses = losses.at[arm].add((f.a + g.a)[arm] / (p[arm] + 0.01))
        return jax.nn.softmax(-0.02 * losses), losses, key


@policy
class Ucb(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return (
            problem.domain.center,
            0 * problem.domain.center,
            jnp.ones(problem.domain.center.size),
        )

    def update(self, state: State, f: Affine, g: Affine) -> State:
        p, sums, pulls = state
        arm = p.argmax()
        sums, pulls = sums.at[arm].add(f.a[arm]), pulls.at[arm].add(1)
        bounds = sums / pulls - jnp.sqrt(2 * jnp.log(pulls.sum()) / pulls)
        return jax.nn.one_hot(bounds.argmin(), p.size), sums, pulls


@policy
class Thompson(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, jnp.ones((2, problem.domain.center.size)), problem.key

    def update(self, state: State, f: Affine, g: Affine) -> State:
        p, counts, key = state
        key, now = jax.random.split(key)
        cost = f.a[arm := p.argmax()]
        counts = counts.at[:, arm].add(jnp.stack([cost, 1 - cost]))
        return jax.nn.one_hot(jax.random.beta(now, *counts).argmin(), p.size), counts, key


@policy
class TsallisInf(PlaysFirst):
    """Its weights are normalised by Newton's method."""

    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, 0 * problem.domain.center, 1.0

    def update(self, state: State, f: Affine, g: Affine) -> State:
        losses, t = state[1] + f.a, state[2] + 1
        eta = 2 / jnp.sqrt(t)

        def weights(x: Array) -> Array:
            return 4 / (eta * (losses - x)) ** 2

        def newton(x: Array) -> Array:
            return x - (weights(x).sum() - 1) / (eta * (weights(x) ** 1.5).sum())

        x = lax.while_loop(lambda x: weights(x).sum() > 1.001, newton, losses.min() - 2 / eta)
        return weights(x) / weights(x).sum(), losses - losses.min(), t


@policy
class PerturbedLeader(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, 0 * problem.domain.center, problem.key

    def update(self, state: State, f: Affine, g: Affine) -> State:
        losses, (key, now) = state[1] + f.a, jax.random.split(state[2])
        leaders = (losses - 10 * jax.random.gumbel(now, (8, losses.size))).argmin(1)
        return jnp.bincount(leaders, length=losses.size) / 8, losses, key


@policy
class Squint(PlaysFirst):
    """With the improper prior, whose weights have a closed form."""

    def init(self, problem: cj.Problem) -> State:
        return (
            problem.domain.center,
            0 * problem.domain.center,
            jnp.ones(problem.domain.center.size),
        )

    def update(self, state: State, f: Affine, g: Affine) -> State:
        p, regrets, variances = state
        now = p @ f.a - f.a
        regrets, variances = regrets + now, variances + now**2
        root = jnp.sqrt(variances)
        z = jnp.clip(regrets / (2 * root), -8, 8)
        weights = jnp.exp(z**2) * (erfc(-z) - erfc(root / 2 - z)) / root + 1e-20
        return weights / weights.sum(), regrets, variances


@policy
class AdaHedge(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, 0 * problem.domain.center, 0.1

    def update(self, state: State, f: Affine, g: Affine) -> State:
        p, losses, gap = state
        eta = jnp.log(p.size) / gap
        gap += jnp.maximum(p @ f.a + jax.nn.logsumexp(-eta * f.a, b=p) / eta, 0)
        return jax.nn.softmax(-jnp.log(p.size) / gap * (losses + f.a)), losses + f.a, gap


@policy
class SortedProjection(PlaysFirst):
    """Gradient descent, projected on the simplex by sorting."""

    def init(self, problem: cj.Problem) -> State:
        return (problem.domain.center,)

    def update(self, state: State, f: Affine, g: Affine) -> State:
        y = state[0] - 0.02 * (f.a + g.a)
        shifts = (jnp.cumsum(jnp.sort(y)[::-1]) - 1) / jnp.arange(1, y.size + 1)
        return (jnp.maximum(y - shifts.max(), 0),)


@policy
class BestThree(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, 0 * problem.domain.center

    def update(self, state: State, f: Affine, g: Affine) -> State:
        losses = 0.99 * state[1] + f.a
        scores, best = lax.top_k(-losses, 3)
        return jnp.zeros(losses.size).at[best].set(jax.nn.softmax(scores)), losses


@policy
class SlidingWindow(PlaysFirst):
    """Hedge on the last 1000 rounds, which a ring buffer holds."""

    def init(self, problem: cj.Problem) -> State:
        p = problem.domain.center
        return p, 0 * p, jnp.zeros((1000, p.size)), 0

    def update(self, state: State, f: Affine, g: Affine) -> State:
        _, losses, window, t = state
        losses += f.a - window[t % 1000]
        return jax.nn.softmax(-0.1 * losses), losses, window.at[t % 1000].set(f.a), t + 1


@policy
class RolledWindow(PlaysFirst):
    """Hedge on the mean and spread of the last 50 rounds, which are shifted along in each."""

    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, jnp.zeros((50, problem.domain.center.size))

    def update(self, state: State, f: Affine, g: Affine) -> State:
        window = jnp.roll(state[1], 1, axis=0).at[0].set(f.a)
        return jax.nn.softmax(-10 * (window.mean(0) + window.std(0))), window


@policy
class MetricalTasks(PlaysFirst):
    """The work function algorithm on a line, which relaxes one entry at a time."""

    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, 0 * problem.domain.center

    def update(self, state: State, f: Affine, g: Affine) -> State:
        work = state[1] + f.a
        work = lax.fori_loop(1, work.size, lambda j, w: w.at[j].min(w[j - 1] + 1), work)
        return jax.nn.softmax(-work), work - work.min()


@policy
class SwapRegret(PlaysFirst):
    """Blum and Mansour's reduction, with a few steps of the power method."""

    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, jnp.zeros(2 * problem.domain.center.shape)

    def update(self, state: State, f: Affine, g: Affine) -> State:
        losses = state[1] + jnp.outer(state[0], f.a)
        moves = jax.nn.softmax(-0.1 * losses, axis=1)
        p = lax.fori_loop(0, 5, lambda _, p: p @ moves, state[0])
        return p / p.sum(), losses


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recurrent(PlaysFirst):
    """A fixed network, which all the seeds share."""

    inner: Array
    outer: Array

    @classmethod
    def at_random(cls, width: int, experts: int) -> "Recurrent":
        weights = jax.random.normal(jax.random.key(0), (width, width + experts)) / width**0.5
        return cls(weights[:, :width] / 2, weights[:, width:])

    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, jnp.zeros(len(self.inner))

    def update(self, state: State, f: Affine, g: Affine) -> State:
        hidden = jnp.tanh(self.inner @ state[1] + self.outer @ f.a)
        return jax.nn.softmax(-hidden @ self.outer), hidden
