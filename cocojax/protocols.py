"""What the engine asks of a policy, an adversary and a domain."""

from typing import Any, NamedTuple, Protocol

import jax

from cocojax.pytree import Scalar, pytree_dataclass, static


class Function(Protocol):
    """A callable pytree. A cost returns a scalar; a constraint one signed value or m of them."""

    def __call__(self, x: jax.Array, /) -> jax.Array: ...


class Domain(Protocol):
    """A closed, bounded convex set, as a pytree."""

    @property
    def center(self) -> jax.Array: ...

    @property
    def diameter(self) -> Scalar: ...

    def project(self, x: jax.Array, /) -> jax.Array: ...


@pytree_dataclass
class Problem:
    """What a policy knows before the first round. None stands for "not known".

    Attributes:
        domain: The set of actions.
        horizon: The number of rounds, T.
        lipschitz: G, a Lipschitz constant of every cost and constraint on the domain.
        cost_range: The least and the greatest cost on the domain, over all rounds.
        max_violation: The greatest violation on the domain, over all rounds.
        rescale: Whether policies that need values in [0, 1] should map them there.
    """

    domain: Domain
    horizon: int = static()
    lipschitz: Scalar | None = None
    cost_range: tuple[Scalar, Scalar] | None = None
    max_violation: Scalar | None = None
    rescale: bool = static(default=False)


class Bounds(NamedTuple):
    """Upper bounds on regret and CCV at the horizon; NaN where there is none."""

    regret: Scalar
    ccv: Scalar


class Evidence(NamedTuple):
    """What a finished run shows, for a policy to hold against its theorem's assumptions."""

    state: Any
    best_cost: jax.Array
    cost_range: tuple[jax.Array, jax.Array]
    max_violation: jax.Array


class Certificate(NamedTuple):
    """A policy's bounds for one run, and whether the values stayed in the range they assume."""

    bounds: Bounds
    in_range: jax.Array


class Policy(Protocol):
    """A learner: a pytree of parameters with three pure methods.

    The engine also uses these, where a policy has them:

    - `budget`: the total violation allowed to the comparator.
    - `check(problem)`: raises `InputError` if the problem cannot be played.
    - `certify(problem, evidence)`: returns a `Certificate`.
    """

    def init(self, problem: Problem, /) -> Any: ...

    def act(self, state: Any, /) -> jax.Array: ...

    def update(self, state: Any, f: Any, g: Any, /) -> Any: ...


class Adversary(Protocol):
    """A source of costs and constraints: a pytree of parameters with two pure methods.

    An attribute `horizon`, if there is one, is the default number of rounds.
    """

    def problem(self, horizon: int, /) -> Problem: ...

    def draw(self, key: jax.Array, index: jax.Array, /) -> Any:
        """The pair (f, g) of round `index`, counted from 0. `key` is that round's own."""


class AdaptiveAdversary(Adversary, Protocol):
    """An adversary that sees the action first. Its `draw` may return any pytree."""

    def init(self, problem: Problem, /) -> Any:
        """Its memory before the first round."""

    def respond(self, memory: Any, drawn: Any, x: jax.Array, /) -> tuple[Any, Any, Any]:
        """Its next memory, f and g."""


def is_adaptive(adversary: Adversary) -> bool:
    """Whether moves come from `respond`. A wrapper says so with an attribute `adaptive`."""
    return getattr(adversary, "adaptive", hasattr(adversary, "respond"))
