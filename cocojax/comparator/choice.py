"""Which benchmark regret is measured against."""

import dataclasses
import warnings
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator.kernel import ON_CPU
from cocojax.compiler.scan.step import Target
from cocojax.core.errors import InputError, RunWarning, suggest
from cocojax.core.pytree import Array, PyTree, is_concrete, kind_of, pytree_dataclass, static
from cocojax.core.shape import as_action
from cocojax.core.validation import checked_array
from cocojax.geometry.convex_set import as_convex_set, overstep
from cocojax.identity.jit import jit
from cocojax.jax_internals.batching import vmap
from cocojax.protocols import Domain, Problem

# True, False, a name, an action, or an action for each round.
Choice: TypeAlias = bool | str | PyTree

NONE, FIXED, AVERAGE, DYNAMIC, GIVEN = "none", "fixed", "average", "dynamic", "given"
NAMES = (FIXED, AVERAGE, DYNAMIC, NONE)


@pytree_dataclass
class Comparator:
    """The user's choice.

    Attributes:
        action: A given one. After `fitted` it is a vector, or a row for each round.
        target: What the compiler makes the search's kernel for. With None, XLA searches.
    """

    kind: str = static()
    action: Any = None
    target: Target | None = static(default=ON_CPU)

    @classmethod
    def of(cls, choice: Any) -> "Comparator":
        if isinstance(choice, str):
            if choice not in NAMES:
                raise InputError(
                    f"There is no comparator {choice!r}. {suggest(choice, NAMES)} "
                    "Or give an action, or one for each round."
                )
            return cls(choice)
        is_number = np.isscalar(choice) or getattr(choice, "shape", None) == ()
        if not (choice is None or (is_number and kind_of(choice) != "f")):
            return cls(GIVEN, jax.tree.map(_checked, as_action(choice)))
        if not is_concrete(choice):
            raise InputError("comparator=True or False cannot be traced. Mark it static in jit.")
        if choice not in (None, False, True):
            raise InputError(
                f"There is no comparator {choice!r}. For an expert, give its weights, such as "
                f"numpy.eye(N)[{choice!r}]."
            )
        if is_number and kind_of(choice) != "b":
            warnings.warn(
                f"comparator={choice} means {bool(choice)}, and is not an expert's number. Write "
                f"{bool(choice)}, or for that expert give its weights, numpy.eye(N)[{choice}].",
                RunWarning,
                stacklevel=4,
            )
        return cls(FIXED if choice else NONE)

    @property
    def is_on(self) -> bool:
        return self.kind != NONE

    @property
    def is_usual(self) -> bool:
        """Whether it is one of the two that True and False stand for."""
        return self.kind in (FIXED, NONE)

    @property
    def is_dynamic(self) -> bool:
        return self.kind == DYNAMIC

    @property
    def moves(self) -> bool:
        """Whether it has an action for each round."""
        return self.is_dynamic or (self.kind == GIVEN and self.action.ndim == 2)

    @property
    def choice(self) -> Choice:
        """The argument that gives this comparator, in a standard form."""
        return self.is_on if self.is_usual else self.action if self.kind == GIVEN else self.kind

    def fitted(self, problem: Problem) -> "Comparator":
        """With a given action checked against the problem, and flattened."""
        if self.kind != GIVEN:
            return self
        action, rounds, size = self.action, problem.known_horizon, problem.domain.center.size
        if problem.shape:
            action = problem.shape.flatten(action, "comparator")
        elif not jax.tree_util.all_leaves([action]):
            action = _checked(action)
        if size == 1 and action.shape in ((), (rounds,)):
            action = action[..., None]
        if action.shape not in ((size,), (rounds, size)):
            raise InputError(
                f"comparator has shape {action.shape}. Give one action, of shape ({size},), or one "
                f"for each of the {rounds} rounds, of shape ({rounds}, {size})."
            )
        if is_concrete((action, problem.domain)):
            with jax.ensure_compile_time_eval():
                strays = np.flatnonzero(is_outside(problem.domain, action))
            if strays.size:
                where = f" in round {strays[0] + 1}" * (action.ndim == 2)
                raise InputError(
                    f"comparator is outside the domain{where}. Pass it through domain.project."
                )
        return dataclasses.replace(self, action=action)


@jit()
def is_outside(domain: Domain, actions: jax.Array) -> jax.Array:
    """For each action, whether it is outside the domain by more than rounding error."""
    region = as_convex_set(domain)
    oversteps = vmap(lambda x: overstep(region, x))(jnp.atleast_2d(actions))
    return ~(oversteps <= region.rounding_distance)


def _checked(values: object) -> Array:
    return checked_array("comparator", values)
