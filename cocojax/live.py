"""A policy that plays round by round, in a user's own loop."""

import dataclasses
import os
from pathlib import Path
from typing import Generic

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from cocojax.configuration import full_precision
from cocojax.engine.keys import Stream, checked_key
from cocojax.engine.players import ResolvedPolicy
from cocojax.engine.round import Position, play_round
from cocojax.engine.score import Score
from cocojax.errors import InputError
from cocojax.geometry.experts import PerExpert
from cocojax.protocols import Function, Move, Policy, Problem, State
from cocojax.pytree import Array, in_working_precision, is_key, working_dtype
from cocojax.storage.description import identity
from cocojax.storage.state_files import load_state, save_state
from cocojax.validation import checked_array, checked_count

_ROUNDING = 1e-5


class Learner(Generic[State]):
    """Holds a policy's state, and the score. Each kind of round compiles once.

    Args:
        policy: Any policy.
        problem: What it is to be told in advance. On experts, `adversaries.expert_problem(N, T)`.
        rescale: As in `simulate`, by the ranges that the problem states.
        key: As in `simulate`, for a policy that draws random numbers.

    Examples:
        >>> import cocojax as cj
        >>> problem = cj.adversaries.expert_problem(2, horizon=1000)
        >>> learner = cj.Learner(cj.policies.LyapunovHedge(), problem)
        >>> learner.act().tolist()
        [0.5, 0.5]
        >>> learner.update([0.25, 0.75], [1.0, 0.0])
        >>> learner.rounds, learner.cost, learner.ccv
        (1, 0.5, 0.5)
    """

    def __init__(
        self,
        policy: Policy[State],
        problem: Problem,
        *,
        rescale: bool = False,
        key: jax.Array | None = None,
    ) -> None:
        resolved = ResolvedPolicy.of(policy)
        if not isinstance(problem, Problem):
            raise InputError(
                f"problem must be a cocojax.Problem, not a {type(problem).__name__}. Use "
                "adversaries.expert_problem(N, T), or an adversary's problem(T)."
            )
        checked_count("horizon", problem.horizon)
        problem = dataclasses.replace(problem, rescale=True) if rescale else problem
        resolved.check(problem)
        self._x64, self._problem, self._rounds = working_dtype() == np.float64, problem, 0
        self._setting = {
            "policy": policy,
            "problem": dataclasses.replace(problem, constraint=None, key=None),
            "precision": str(working_dtype()),
        }
        if problem.on_experts and problem.constraint is None:
            blank = PerExpert(np.zeros(problem.domain.center.size))
            problem = dataclasses.replace(problem, constraint=blank)
        self._policy = jax.device_put(in_working_precision(resolved.prepare(problem)))
        if key is not None or problem.key is None:
            problem = dataclasses.replace(problem, key=Stream.POLICY.key(checked_key(key)))
        self._position = _start(self._policy, in_working_precision(problem))

    @property
    def rounds(self) -> int:
        """How many have been played."""
        return self._rounds

    @property
    def cost(self) -> float:
        """Σ f_t(x_t) so far."""
        return float(self._position.score.cost.value)

    @property
    def ccv(self) -> float:
        """Σ max(0, g_t(x_t)) so far."""
        return float(self._position.score.ccv.value)

    @property
    def state(self) -> State:
        """The policy's."""
        return self._position.state

    def act(self) -> np.ndarray:
        """This round's action: on experts, the weight on each."""
        return np.array(self._position.action)

    def update(self, cost: Function | ArrayLike, constraint: Function | ArrayLike) -> None:
        """End the round, given its two functions, or on experts a number each for both.

        Raises:
            InputError: If the round is not one of the problem's. The learner is then unchanged.
        """
        if self._rounds >= self._problem.horizon:
            raise InputError(
                f"All {self._rounds} rounds that the policy was tuned for have been played. Start "
                "a new Learner, with a longer horizon."
            )
        with jax.enable_x64(self._x64):
            move = in_working_precision(self._move(cost, constraint))
            position, seen = _step(self._policy, self._position, move)
        value, violation, size = np.asarray(seen).tolist()
        if not np.isfinite([value, violation, size]).all():
            raise InputError(
                f"Round {self._rounds + 1} gave a cost of {value:g}, a violation of {violation:g} "
                f"and a next action of size {size:g}. Check its functions; it was not counted."
            )
        self._check_range(np.array(value), np.array(violation))
        self._position, self._rounds = position, self._rounds + 1

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state and the score, atomically and with no pickle."""
        save_state(Path(path), identity(self._setting), self._rounds, self._position)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a file that a learner with the same policy, problem and precision saved."""
        with jax.enable_x64(self._x64):
            self._rounds, position = load_state(Path(path), identity(self._setting), self._position)
            self._position = jax.device_put(position)

    def _move(self, cost: Function | ArrayLike, constraint: Function | ArrayLike) -> Move:
        if callable(cost) and callable(constraint):
            if any(map(callable, jax.tree.leaves((cost, constraint)))):
                raise InputError("Wrap a plain function as cocojax.functions.Custom(fn, data).")
            return cost, constraint
        if not self._problem.on_experts:
            raise InputError("This problem is not on experts, so give two from cocojax.functions.")
        rows = checked_array("cost", cost), checked_array("constraint", constraint)
        if any(row.shape != self._position.action.shape for row in rows):
            raise InputError(
                f"cost and constraint have shapes {rows[0].shape} and {rows[1].shape}. Give each a "
                f"number for each of the {self._position.action.size} experts."
            )
        self._check_range(*rows)
        return PerExpert(rows[0]), PerExpert(np.maximum(rows[1], 0))

    def _check_range(self, costs: Array, violations: Array) -> None:
        low, high = map(float, self._problem.cost_range or (-np.inf, np.inf))
        most = np.inf if self._problem.max_violation is None else self._problem.max_violation
        slack = _ROUNDING * max(abs(low), abs(high))
        if (
            costs.min() < low - slack
            or costs.max() > high + slack
            or violations.max() > most * (1 + _ROUNDING)
        ):
            raise InputError(
                f"Round {self._rounds + 1} has costs from {costs.min():g} to {costs.max():g} and "
                f"violations up to {violations.max():g}, but the problem states {low:g} to "
                f"{high:g} and {most:g}. Make the Learner with wider ranges, and with rescale=True "
                "if its policy needs values in [0, 1]."
            )


def _strongly_typed(position: Position) -> Position:
    """Weak types would compile a second time."""
    return jax.tree.map(lambda x: x if is_key(x) else jnp.asarray(x, jnp.result_type(x)), position)


@jax.jit
@full_precision()
def _start(policy: ResolvedPolicy, problem: Problem) -> Position:
    state = policy.init(problem)
    return _strongly_typed(Position(state, None, Score.start(), action=policy.act(state)))


@jax.jit
@full_precision()
def _step(policy: ResolvedPolicy, position: Position, move: Move) -> tuple[Position, jax.Array]:
    """The next position; and the cost, the violation and the size of the next action."""
    position, x, (f, g) = play_round(policy, position, move)
    size = jnp.abs(jnp.asarray(position.action)).max()
    return _strongly_typed(position.settled()), jnp.stack([f(x), jnp.max(g(x)), size])
