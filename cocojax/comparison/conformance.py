"""A check that a policy keeps the rules on which the engine relies."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.adversaries import PaperExperts, PlantedSmooth
from cocojax.comparison.rivals import scalable_problem
from cocojax.engine.game import completed, draws, first_memory
from cocojax.engine.preparation import check_fit, check_policy, prepared
from cocojax.errors import ConformanceError, InputError
from cocojax.geometry.convex_set import as_convex_set
from cocojax.protocols import Adversary, Policy, Problem, is_adaptive
from cocojax.pytree import in_working_precision, working_dtype

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def check_conformance(
    policy: Policy, adversary: Adversary | None = None, horizon: int = 20
) -> None:
    """Play a few rounds, in the current precision, and raise if `policy` breaks a rule.

    It must be pure, keep its state's shapes and dtypes, stay in the domain, and play the same in
    a Python loop, a scan and a `vmap`.

    Args:
        policy: The policy.
        adversary: By default `PaperExperts()`, or `PlantedSmooth()` if the policy refuses that.
        horizon: The number of rounds.

    Raises:
        ConformanceError: With the first rule that is broken, and the usual remedy.
    """
    check_policy(policy)
    if adversary is None:
        try:
            return check_conformance(policy, PaperExperts(), horizon)
        except InputError:
            adversary = PlantedSmooth(constraints=2)
    problem = scalable_problem(adversary, horizon)
    check_fit(policy, problem)
    policy, adversary = in_working_precision((prepared(policy, problem), adversary))
    rounds = _Rounds(adversary, completed(adversary, problem, jax.random.key(0)))
    try:
        fault = _type_fault(policy, rounds) or _impurity(policy, rounds) or _misplay(policy, rounds)
    except _NEEDS_VALUES as error:
        raise ConformanceError(
            f"{type(policy).__name__} needs the value of a traced array. Use jax.numpy in place of "
            "numpy, math and float(), and jax.numpy.where in place of if."
        ) from error
    if fault:
        raise ConformanceError(f"{type(policy).__name__} {fault}")
    return None


class _Rounds:
    """Two seeds' draws, and the game without its score."""

    def __init__(self, adversary: Any, problem: Problem) -> None:
        self.adversary, self.problem = adversary, problem
        self.drawn = [_draws(adversary, jax.random.key(seed), problem.horizon) for seed in (0, 1)]

    def start(self, policy: Policy) -> Any:
        return policy.init(self.problem), first_memory(self.adversary, self.problem)

    def step(self, policy: Policy, position: Any, drawn: Any) -> tuple[Any, jax.Array]:
        state, memory = position
        x = policy.act(state)
        if is_adaptive(self.adversary):
            memory, *drawn = self.adversary.respond(memory, drawn, x)
        return (policy.update(state, *drawn), memory), x

    def scan(self, policy: Policy, drawn: Any) -> jax.Array:
        return jax.lax.scan(partial(self.step, policy), self.start(policy), drawn)[1]

    def draw(self, seed: int, index: int) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self.drawn[seed])


_draws = jax.jit(draws, static_argnums=2)


def _type_fault(policy: Policy, rounds: _Rounds) -> str | None:
    position = jax.eval_shape(rounds.start, policy)
    x = jax.eval_shape(lambda policy, state: policy.act(state), policy, position[0])
    if _type(x) != (expected := f"{working_dtype()}{list(rounds.problem.domain.center.shape)}"):
        return (
            f"plays an action of type {_type(x)}, not {expected}. Return one point of the domain."
        )
    before, _ = position
    (after, _), _ = jax.eval_shape(rounds.step, policy, position, rounds.draw(0, 0))
    if len({jax.tree.structure(before), jax.tree.structure(after)}) > 1:
        return "changes its state's structure in update. Return the same kind of state as init."
    for (path, old), new in zip(
        jax.tree.leaves_with_path(before), jax.tree.leaves(after), strict=True
    ):
        if _type(old) != _type(new):
            return (
                f"changes state{jax.tree_util.keystr(path)} from {_type(old)} to {_type(new)} in "
                "update. Give it its final shape and dtype in init."
            )
    return None


def _type(value: Any) -> str:
    return f"{value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else type(value).__name__


def _impurity(policy: Policy, rounds: _Rounds) -> str | None:
    """A hidden counter or generator is frozen by `jit`, but shows as two traces that differ."""
    mutated = []

    def trace() -> jax.stages.Traced:
        def two_rounds(policy: Policy, drawn: Any) -> Any:
            position = rounds.start(policy)
            held = jax.tree.leaves((policy, position))
            following, _ = rounds.step(policy, position, drawn)
            mutated.append(
                list(map(id, held)) != list(map(id, jax.tree.leaves((policy, position))))
            )
            return following, policy.act(following[0])

        return jax.jit(two_rounds).trace(policy, rounds.draw(0, 0))

    first, second = trace(), trace()
    if any(mutated):
        return "is not pure: it changes itself or its state in place. Return a new state."
    if first.jaxpr.effects:
        return "is not pure: it has a side effect, such as a print or a callback. Remove it."
    if first.lower().as_text() != second.lower().as_text():
        return (
            "is not pure: two calls with the same arguments differ. Keep counters in the state, "
            "and draw random numbers from a key in the state, which starts as problem.key."
        )
    return None


def _misplay(policy: Policy, rounds: _Rounds) -> str | None:
    domain, step = as_convex_set(rounds.problem.domain), jax.jit(rounds.step)
    start = jax.jit(rounds.start)(policy)
    looped = np.empty((2, rounds.problem.horizon, domain.dimension), working_dtype())
    for seed in range(2):
        position = start
        for index in range(rounds.problem.horizon):
            position, looped[seed, index] = step(policy, position, rounds.draw(seed, index))

    inside = np.asarray(_contains(domain, looped))
    if not inside.all():
        seed, index = np.argwhere(~inside)[0]
        return (
            f"leaves the domain in round {index + 1}, where it plays {looped[seed, index]}. "
            "Pass the action through domain.project, and look for a division by zero."
        )
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *((policy, d) for d in rounds.drawn))
    others = {
        "a scan": [jax.jit(rounds.scan)(policy, drawn) for drawn in rounds.drawn],
        "a vmap": jax.jit(jax.vmap(rounds.scan))(*batch),
    }
    # Programs round differently, and a policy's kinks and inner solvers enlarge that.
    tolerance = np.finfo(looped.dtype).eps ** (1 / 3) * float(domain.diameter)
    for name, actions in others.items():
        if not (difference := np.abs(np.asarray(actions) - looped).max()) <= tolerance:
            return (
                f"plays differently in a loop and in {name}, by {difference:.3g}. Look for a "
                "custom batching rule, or a choice that rounding decides."
            )
    return None


_contains = jax.jit(lambda domain, actions: jax.vmap(jax.vmap(domain.contains))(actions))
