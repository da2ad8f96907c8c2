"""A sweep's arguments at one horizon, checked and laid out along labelled dimensions."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from cocojax.engine.options import Options
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.errors import InputError
from cocojax.identity.structure import is_built_in
from cocojax.protocols import Problem
from cocojax.pytree import is_concrete
from cocojax.sweeps.grid.axes import ByRole, Coordinates, axis_values, checked_seeds, targets
from cocojax.sweeps.grid.gradients import Gradients
from cocojax.sweeps.grid.players import Adversaries, Policies, by_name, checked_names, side
from cocojax.validation import UNIT, checked_number


class Grid:
    """The arguments are those of `sweep`.

    Attributes:
        problems: That of each adversary's variant.
        counts: How many variants of policies, variants of adversaries and seeds are played.
        arguments: Those that decide the results, in a standard form.
    """

    def __init__(
        self,
        policies: Policies,
        adversaries: Adversaries,
        horizon: int | None,
        seeds: int | Sequence[int],
        beta: ArrayLike | None,
        axes: Mapping[str, ArrayLike] | None,
        options: Options,
    ) -> None:
        self.options = options
        policies, adversaries = by_name(policies, "policies"), by_name(adversaries, "adversaries")
        if not is_concrete((*policies.values(), *adversaries.values(), beta, options)):
            raise InputError("sweep cannot run inside jit, vmap or grad. Use simulate there.")
        if options.record.functions or options.record.state:
            raise InputError(
                "A Dataset cannot hold functions or a state. Record them with simulate."
            )
        ours = {name: ResolvedPolicy.of(policy) for name, policy in policies.items()}
        theirs = {name: ResolvedAdversary.of(adversary) for name, adversary in adversaries.items()}

        named: ByRole = {"policy": policies, "adversary": adversaries}
        main: Coordinates = {role: checked_names(role, list(named[role])) for role in named}
        main["beta"] = _betas(beta, list(ours.values()))
        further = {name: axis_values(name, values) for name, values in (axes or {}).items()}
        self.seeds = checked_seeds(seeds, math.prod(map(len, (*main.values(), *further.values()))))
        moved = targets(named, list(further), sweeps_beta=beta is not None)
        self.gradients = Gradients(options, named)
        self.coordinates = main | {"seed": self.seeds} | further
        self.policies = side("policy", ours, moved, self.coordinates)
        self.adversaries = side("adversary", theirs, moved, self.coordinates)
        self.problems = self._checked_problems(horizon, options.rescale)
        for index, problem in enumerate(self.problems):
            variant = self.adversaries.variants[index]
            self.adversaries.variants[index] = variant._replace(
                player=variant.player.facing(problem)
            )
        self.counts = (len(self.policies.variants), len(self.problems), len(self.seeds))

        counted = np.array_equal(self.seeds, np.arange(len(self.seeds)))
        self.arguments = {
            "policies": policies,
            "adversaries": adversaries,
            "horizon": None if horizon is None else max(p.known_horizon for p in self.problems),
            "seeds": len(self.seeds) if counted else self.seeds,
            "beta": None if beta is None else main["beta"],
            "axes": further,
        } | options.described()

    def _checked_problems(self, horizon: int | None, rescale: bool) -> list[Problem]:
        """Each adversary's problem, once every policy is known to be able to play it."""
        # A built-in policy's objections to a problem do not depend on its numbers.
        distinct = {
            name if is_built_in(type(policy.given)) else (name, index): policy
            for index, (policy, name, _) in enumerate(self.policies.variants)
        }
        problems = []
        for adversary, name, _ in self.adversaries.variants:
            try:
                problems.append(adversary.problem(horizon, rescale))
                for policy in distinct.values() if len(problems) > 1 else self.policies.players:
                    policy.check(problems[-1])
            except InputError as error:
                if len(self.coordinates["adversary"]) == 1:
                    raise
                raise InputError(f"Adversary {name!r}: {error}") from None
        return problems


def _betas(given: ArrayLike | None, policies: list[ResolvedPolicy]) -> np.ndarray:
    """An unswept β is labelled by the policies' own if they agree, and else by NaN."""
    if given is not None:
        values = axis_values("beta", given)
        checked = checked_number("beta", values, UNIT)
        return values if values.dtype == np.float32 else checked  # Widened, 0.7 would be 0.69999.
    own = {float(policy.beta) for policy in policies if policy.beta is not None}
    return np.array([own.pop() if len(own) == 1 else np.nan])
