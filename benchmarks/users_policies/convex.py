"""Policies on the unit ball, for convex costs and constraints."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

import cocojax as cj
from benchmarks.users_policies.experts import PlaysFirst, State, policy
from cocojax.protocols import Function


def project(x: Array) -> Array:
    return x / jnp.maximum(jnp.linalg.norm(x, axis=-1, keepdims=True), 1)


def penalised(x: Array, f: Function, g: Function) -> Array:
    return f(x) + 2 * cj.violation(g, x)


gradient = jax.grad(penalised)


@policy
class PrimalDual(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, jnp.zeros(problem.constraint_count)

    def update(self, state: State, f: Function, g: Function) -> State:
        x, prices = state
        slope = jax.grad(lambda x: f(x) + (prices * g(x)).sum())(x)
        return project(x - 0.02 * slope), jnp.maximum(prices + 0.02 * g(x), 0)


@policy
class Ader(PlaysFirst):
    """Hedge over twelve step sizes."""

    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, jnp.tile(problem.domain.center, (12, 1)), jnp.zeros(12)

    def update(self, state: State, f: Function, g: Function) -> State:
        x, points, losses = state
        slope = gradient(x, f, g)
        losses += (points - x) @ slope
        points = project(points - jnp.outer(2.0 ** -jnp.arange(12), slope))
        return jax.nn.softmax(-0.1 * losses) @ points, points, losses


@policy
class CoinBetting(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, 0 * problem.domain.center, 1.0, 1.0

    def update(self, state: State, f: Function, g: Function) -> State:
        x, total, wealth, t = state
        coin = -project(gradient(x, f, g))
        wealth = jnp.maximum(wealth + coin @ x, 1)
        return project((total + coin) / (t + 1) * wealth), total + coin, wealth, t + 1


@policy
class NewtonByRankOne(PlaysFirst):
    """The online Newton step, with the inverse kept by Sherman and Morrison's formula."""

    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, jnp.eye(problem.domain.center.size)

    def update(self, state: State, f: Function, g: Function) -> State:
        x, inverse = state
        turned = inverse @ (slope := gradient(x, f, g))
        inverse -= jnp.outer(turned, turned) / (1 + slope @ turned)
        return project(x - inverse @ slope), inverse


@policy
class NewtonBySolving(NewtonByRankOne):
    def update(self, state: State, f: Function, g: Function) -> State:
        slope = gradient(state[0], f, g)
        matrix = state[1] + jnp.outer(slope, slope)
        return project(state[0] - jnp.linalg.solve(matrix, slope)), matrix


@policy
class FullAdaGrad(NewtonByRankOne):
    def update(self, state: State, f: Function, g: Function) -> State:
        slope = gradient(state[0], f, g)
        values, vectors = jnp.linalg.eigh(matrix := state[1] + jnp.outer(slope, slope))
        return project(state[0] - vectors @ (slope @ vectors / jnp.sqrt(values))), matrix


@policy
class TwoPointBandit(PlaysFirst):
    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, problem.key

    def update(self, state: State, f: Function, g: Function) -> State:
        x, (key, now) = state[0], jax.random.split(state[1])
        probe = 0.05 * jax.random.normal(now, x.shape)
        rise = penalised(x + probe, f, g) - penalised(x - probe, f, g)
        return project(x - rise * probe), key


@policy
class Particles(PlaysFirst):
    """Continuous Hedge by 1000 particles, which follow Langevin's dynamics."""

    def init(self, problem: cj.Problem) -> State:
        x = problem.domain.center
        return x, jnp.tile(x, (1000, 1)), jnp.zeros(1000), problem.key

    def update(self, state: State, f: Function, g: Function) -> State:
        _, points, losses, key = state
        key, now = jax.random.split(key)
        values, slopes = jax.vmap(jax.value_and_grad(penalised), (0, None, None))(points, f, g)
        points = project(points - 0.01 * slopes + 0.02 * jax.random.normal(now, points.shape))
        losses = 0.9 * losses + values
        return jax.nn.softmax(-losses) @ points, points, losses, key


@policy
class ResampledParticles(Particles):
    def update(self, state: State, f: Function, g: Function) -> State:
        _, points, losses, key = state
        key, noise, choice = jax.random.split(key, 3)
        losses += jax.vmap(penalised, (0, None, None))(points, f, g)
        weights = jax.nn.softmax(-losses)

        def resampled() -> tuple[Array, Array]:
            chosen = jax.random.choice(choice, points, losses.shape, p=weights)
            return project(chosen + 0.1 * jax.random.normal(noise, points.shape)), 0 * losses

        is_degenerate = weights @ weights > 2 / len(points)
        return weights @ points, *lax.cond(is_degenerate, resampled, lambda: (points, losses)), key


@policy
class Replaying(PlaysFirst):
    """Gradient descent, which in every tenth round replays 16 of its last 2000 gradients."""

    def init(self, problem: cj.Problem) -> State:
        x = problem.domain.center
        return x, jnp.zeros((2000, x.size)), 0, problem.key

    def update(self, state: State, f: Function, g: Function) -> State:
        x, memory, t, key = state
        memory = memory.at[t % 2000].set(slope := gradient(x, f, g))

        def replayed() -> Array:
            rows = jax.random.randint(jax.random.fold_in(key, t), 16, 0, jnp.minimum(t + 1, 2000))
            return lax.scan(lambda x, row: (project(x - 0.001 * row), ()), x, memory[rows])[0]

        return (
            lax.cond(t % 10 == 0, replayed, lambda: project(x - 0.02 * slope)),
            memory,
            t + 1,
            key,
        )


@policy
class Optax(PlaysFirst):
    optimiser: optax.GradientTransformation

    def init(self, problem: cj.Problem) -> State:
        return problem.domain.center, self.optimiser.init(problem.domain.center)

    def update(self, state: State, f: Function, g: Function) -> State:
        step, inner = self.optimiser.update(gradient(state[0], f, g), state[1], state[0])
        return project(state[0] + step), inner


@policy
class Network:
    """A network from the last gradient to the next action, which Adam trains online."""

    width: int
    optimiser: Any = dataclasses.field(default=optax.adam(1e-3))

    def init(self, problem: cj.Problem) -> State:
        x = problem.domain.center
        sizes, keys = [x.size, self.width, self.width, x.size], jax.random.split(problem.key, 3)
        layers = [
            (jax.random.normal(key, (rows, columns)) / rows, jnp.zeros(columns))
            for key, rows, columns in zip(keys, sizes, sizes[1:], strict=False)
        ]
        return layers, x, self.optimiser.init(layers)

    def act(self, state: State) -> Array:
        layers, x = state[:2]
        for weights, bias in layers:
            x = jnp.tanh(x @ weights + bias)
        return x / x.size**0.5

    def update(self, state: State, f: Function, g: Function) -> State:
        layers, seen, inner = state
        slopes = jax.grad(lambda layers: penalised(self.act((layers, seen)), f, g))(layers)
        step, inner = self.optimiser.update(slopes, inner)
        return optax.apply_updates(layers, step), gradient(self.act(state), f, g), inner
