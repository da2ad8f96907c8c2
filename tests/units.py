"""Random convex problems in awkward units, each with its optimum in tidy ones from cvxpy."""

import contextlib
import dataclasses
import itertools
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import cocojax as cj
from cocojax import functions as fn
from cocojax.comparator.alternatives import alternative
from cocojax.comparator.best_point import best_point
from cocojax.comparator.choice import Comparator
from cocojax.geometry.tangents import values_at

COSTS = ["affine", "squares", "logistic", "custom"]
COMPARATORS = ["fixed", "budget", "average", "dynamic"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stay:
    """It plays the centre, so that all the work is the comparator's."""

    budget: float = 0.0

    def init(self, problem):
        return jnp.asarray(problem.domain.center, float)

    def act(self, state):
        return state

    def update(self, state, f, g):
        return state


def _bowl(x, data):
    return data["weight"] * jnp.sum(((x - data["center"]) / data["unit"]) ** 2)


def _logistic(x, data):
    return data["weight"] * jax.nn.softplus(data["a"] @ x + data["b"])


def _costs(kind, rng, rounds, unit, shift, scale):
    """As functions of x = unit·z + shift, times `scale`; and in cvxpy, of z for each round."""
    d = len(unit)
    a, b = (rng.normal(size=(rounds, d)) + 0.3) / d**0.5, rng.normal(size=rounds)
    ours, offsets, weight = a / unit, b - a @ (shift / unit), np.full(rounds, scale)

    def inner(z):
        return (a @ z if z.ndim == 1 else cp.sum(cp.multiply(a, z), axis=1)) + b

    if kind == "affine":
        return fn.Affine(scale * ours, scale * offsets), inner
    if kind == "squares":
        return fn.LeastSquares(ours, -offsets, weight), lambda z: cp.square(inner(z))
    if kind == "logistic":
        data = {"a": ours, "b": offsets, "weight": weight}
        return fn.Custom(_logistic, data), lambda z: cp.logistic(inner(z))
    centers = rng.normal(size=d) + 0.3 * rng.normal(size=(rounds, d))
    data = {"center": centers * unit + shift, "unit": np.tile(unit, (rounds, 1)), "weight": weight}

    def squares(z):
        if z.ndim == 2:
            return cp.sum_squares(z - centers)
        mean = centers.mean(0)
        return rounds * cp.sum_squares(z - mean) + np.sum((centers - mean) ** 2)

    return fn.Custom(_bowl, data), squares


class Case(NamedTuple):
    domain: object
    moves: tuple
    budget: float
    comparator: str
    best_cost: float

    def solved(self):
        """Whether a run that stays at the centre is OK, its best cost, and its own cost.

        Unlike `simulate`, this does not compile again for each domain.
        """
        rounds = len(self.moves[1].a)
        return jax.device_get(_solved(*self[:3], self.comparator, rounds))

    def simulated(self):
        adversary = cj.adversaries.Replay(self.domain, *self.moves)
        return cj.simulate(Stay(self.budget), adversary, comparator=self.comparator)


@partial(jax.jit, static_argnums=(3, 4))
def _solved(domain, moves, budget, comparator, rounds):
    if comparator == "fixed":
        best = best_point(domain, moves, rounds, budget)
    else:
        best = alternative(Comparator(comparator), domain, moves, rounds, budget)
    cost = values_at(moves[0], domain.center, rounds).sum()
    return best.feasible & best.is_accurate_beside(cost), best.cost.value, cost


def random_case(seed, d, cost, comparator, domain="box", loose=1, equalities=0, spread=1e5):
    """Each coordinate, the costs and each constraint are in units up to `spread` apart.

    Half of the upper bounds that do not bind are moved `loose` times as far. Each of the
    `equalities` is a pair of constraints.
    """
    rng = np.random.default_rng(seed)
    rounds = 4 if comparator == "dynamic" else 2 * d + 10

    def factors(*shape):
        return spread ** rng.uniform(-0.5, 0.5, shape) * spread ** rng.uniform(-0.5, 0.5)

    unit, scale = factors(d), float(factors())
    shift = 2 * unit * rng.uniform(-100, 100, d) * (spread > 1)
    costs, in_cvxpy = _costs(cost, rng, rounds, unit, shift, scale)

    a = rng.normal(size=(rounds, 2, d)) / d**0.5 + 0.5 * rng.normal(size=(2, d)) / d**0.5
    a[:equalities, 1] = -a[:equalities, 0]
    margins = 0.3 * rng.random((rounds, 2)) * (np.arange(rounds) >= equalities)[:, None]
    b = -a @ (planted := rng.uniform(-0.5, 0.5, d)) - margins
    # Where violations are added up, the units of each are part of the problem.
    shape = {"budget": (1, 1), "average": (1, 2)}.get(comparator, (rounds, 2))
    weights = factors(*shape)
    limits = fn.Affine(weights[..., None] * a / unit, weights * (b - a @ (shift / unit)))

    z = cp.Variable((rounds, d) if comparator == "dynamic" else d)
    if comparator == "dynamic":
        signed = [cp.sum(cp.multiply(a[:, i], z), axis=1) + b[:, i] for i in range(2)]
    else:
        signed = [a[:, i] @ z + b[:, i] for i in range(2)]
    budget = rounds / 50 * (comparator == "budget")
    holds = [cp.sum(each) <= 0 if comparator == "average" else each <= 0 for each in signed]
    if budget:
        holds = [cp.sum(cp.pos(cp.maximum(*signed))) <= budget]
    holds += [z >= -1, z <= 1]
    facets = rng.normal(size=(3, d)) / d**0.5
    levels = facets @ planted + np.array([0.2, 0.2, 0.2 * (domain != "slice")])
    if domain in ("polytope", "slice"):
        holds += [z @ row <= level for row, level in zip(facets, levels, strict=True)]
    if domain == "slice":
        holds += [z @ facets[-1] == levels[-1]]
    value = _least(cp.Problem(cp.Minimize(cp.sum(in_cvxpy(z))), holds))

    free = (np.abs(np.atleast_2d(z.value)).max(0) < 0.99) & (rng.random(d) < 0.5)
    lower, upper = shift - unit, shift + unit * np.where(free, loose, 1)
    region = cj.domains.Box(lower, upper)
    if domain == "ball":  # So wide that it holds the box, whose bounds are then constraints.
        region, edges = cj.domains.Ball(shift, np.linalg.norm(unit)), np.diag(1 / unit)
        rows, offsets = np.stack([edges, -edges], 1), np.c_[-shift, shift] / unit[:, None] - 1
        more = ((0, rounds - d), (0, 0))
        limits = fn.Affine(
            np.concatenate([limits.a, np.pad(rows, (*more, (0, 0)))], 1),
            np.c_[limits.b, np.pad(offsets, more)],
        )
    elif domain != "box":
        rows = np.r_[-np.eye(d), np.eye(d), facets / unit]
        limit = np.r_[-lower, upper, levels + facets @ (shift / unit)]
        parts = (
            (rows[:-1], limit[:-1], rows[-1:], limit[-1:]) if domain == "slice" else (rows, limit)
        )
        region = cj.domains.Polytope(*parts)
    name = "fixed" if budget else comparator
    return Case(region, (costs, limits), budget * float(weights[0, 0]), name, scale * value)


def _least(programme):
    """As finely as Clarabel can. Shorter steps do not stall in a logistic's flat tail."""
    for tolerance, step in itertools.product([1e-10, 1e-9, 1e-8], [0.99, 0.7]):
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
        with contextlib.suppress(cp.SolverError):
            programme.solve(cp.CLARABEL, max_step_fraction=step, **tolerances)
            if programme.status == cp.OPTIMAL:
                return programme.value
    raise AssertionError("cvxpy gives no reference.")


def smooth_problem(seed, d=3, rounds=12):
    """Least squares with features of several sizes, and a disc that holds zero in each round."""
    rng = np.random.default_rng(seed)
    a, y = rng.normal(size=(rounds, d)) * np.logspace(0, 1, d), rng.normal(1, 1, rounds)
    centers = 0.3 * rng.normal(size=(rounds, d)) / d**0.5
    return fn.LeastSquares(a, y), fn.SquaredDistance(centers, 1.0, -0.36)
