"""What the engine asks of a policy, an adversary and a domain."""

import math
from typing import Any, NamedTuple, Protocol

import jax

from cocojax.errors import InputError
from cocojax.pytree import Scalar, pytree_dataclass, static


class Function(Protocol):
    """A callable pytree. A cost returns a scalar; a constraint one signed value or m of them."""

    def __call__(self, x: jax.Array, /) -> jax.Array: ...


class Domain(Protocol):
    """A closed, bounded convex set, as a pytree. `ConvexSet` derives the rest from these three."""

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
        smoothness: M, a Lipschitz constant of their gradients.
        self_bounding: Whether every cost and constraint is M-smooth and non-negative on all of
            R^d, so that |∇h|² ≤ 2M·h. Algorithm 3's proof needs it.
        lipschitz_parts: G for the costs and for the constraints, which rescale differently.
        smoothness_parts: Likewise for M.
        trusted: False if a stated constant is smaller than the one worked out for the
            functions. Such a problem is played, but not certified.
        rescale: Whether policies that need values in [0, 1] should map them there.
        strong_convexity: μ, such that every cost is μ-strongly convex.
        fixed_constraints: Whether the constraints are known to be the same in every round.
        slater: Whether some action is known to meet them all, with a slack that T does not shrink.
        on_experts: Whether the rounds come from `expert_round`.
        constraint: A function with the shapes of every round's constraint. The engine fills in
            this and the next two for `init`.
        key: The policy's own source of random numbers, which differs from seed to seed.
        watch_values: Whether a policy on a cover should check the range of the values there,
            since the engine cannot work it out.
    """

    domain: Domain
    horizon: int = static()
    lipschitz: Scalar | None = None
    cost_range: tuple[Scalar, Scalar] | None = None
    max_violation: Scalar | None = None
    smoothness: Scalar | None = None
    self_bounding: bool | jax.Array = False
    lipschitz_parts: tuple[Scalar, Scalar] | None = None
    smoothness_parts: tuple[Scalar, Scalar] | None = None
    trusted: bool | jax.Array = True
    rescale: bool = static(default=False)
    strong_convexity: Scalar | None = None
    fixed_constraints: bool | jax.Array = False
    slater: bool | jax.Array = False
    on_experts: bool = static(default=False)
    constraint: Function | None = None
    key: jax.Array | None = None
    watch_values: bool = static(default=False)

    def example_constraint(self) -> Function:
        """`constraint`, for a policy whose state takes its shape from it."""
        if self.constraint is None:
            raise InputError(
                "This policy needs the shape of the constraints. To call init yourself, pass it "
                "dataclasses.replace(problem, constraint=g), with any round's g."
            )
        return self.constraint

    @property
    def constraint_count(self) -> int:
        """m, the number of constraints in a round."""
        return jax.eval_shape(lambda g, x: g(x), self.example_constraint(), self.domain.center).size


class Bounds(NamedTuple):
    """Upper bounds on regret and CCV at the horizon; NaN where there is none."""

    regret: Scalar
    ccv: Scalar


NO_BOUNDS = Bounds(math.nan, math.nan)


class Evidence(NamedTuple):
    """What a finished run shows, for a bound that depends on it."""

    state: Any
    best_cost: jax.Array
    cost_range: tuple[Scalar, Scalar] | None
    max_violation: Scalar | None
    on_experts: bool


class Certificate(NamedTuple):
    """A theorem's formula for one run. It stands only if the engine finds that the premises held.

    Attributes:
        in_range: Whether the values that the policy itself watched stayed in its range.
    """

    bounds: Bounds
    in_range: jax.Array | bool = True


class Policy(Protocol):
    """A learner: a pytree of parameters with three pure methods.

    The engine also uses these, where a policy has them:

    - `budget`: the total violation allowed to the comparator.
    - `guarantee`: a `Guarantee`, by which a comparison marks runs outside its assumptions.
    - `check(problem)`: raises `InputError` if the problem cannot be played.
    - `prepare(problem)`: the policy with whatever must be built before compiling.
    - `certify(problem, evidence)`: its theorem's formula, as a `Certificate`.
    - `premises(problem)`: what that theorem assumes. Without it, the constants that are stated.
    """

    def init(self, problem: Problem, /) -> Any: ...

    def act(self, state: Any, /) -> jax.Array: ...

    def update(self, state: Any, f: Any, g: Any, /) -> Any: ...


class Adversary(Protocol):
    """A source of costs and constraints: a pytree of parameters with two pure methods.

    The engine also uses these, where an adversary has them:

    - `horizon`: the default number of rounds.
    - `expert_names`: what results and figures call the experts.
    - `draw_once(key, horizon)`: what a whole run shares. `draw` gets it as a third argument.
    - `best_action(costs, constraints, budget)`: the comparator in closed form, from the stacked
      functions. It returns the action, and the least total violation of any action. Both are
      checked.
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


def is_built_in(player: object) -> bool:
    """Whether its class is one of the library's own, and not a user's subclass."""
    return type(player).__module__.startswith("cocojax.")


def drawn_once(adversary: Any, key: jax.Array, horizon: int) -> tuple[Any, ...]:
    """The arguments of `draw` that follow the key and the index."""
    return (adversary.draw_once(key, horizon),) if hasattr(adversary, "draw_once") else ()


def budget_of(policy: Policy, given: Scalar | None = None) -> Scalar:
    """The total violation allowed to the comparator: the policy's own, unless one is given."""
    return getattr(policy, "budget", 0.0) if given is None else given
