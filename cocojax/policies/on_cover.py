"""What the policies that play a δ-cover share: choosing it, building it and its slack."""

import dataclasses
from typing import Any, Self

from cocojax.certificates.premises import Premises
from cocojax.core.errors import InputError
from cocojax.core.pytree import Scalar, is_concrete
from cocojax.core.validation import POSITIVE, Validated, checked_number
from cocojax.geometry.covers import WORKING_ARRAYS, Cover, lattice_with_room
from cocojax.numerics.units import Units
from cocojax.protocols import Bounds, Problem

MOST_POINTS = 2**62


def checked_delta(name: str, delta: float) -> float:
    if not is_concrete(delta):
        raise InputError(f"{name} sets the cover's size, so it cannot be traced. Use sweep's axes.")
    return float(checked_number(name, delta, POSITIVE))


class OnCover(Validated):
    """Base of the policies that choose a cover by one of these three fields."""

    delta: float | None
    points: int | None
    cover: Cover | None
    _working_arrays = WORKING_ARRAYS

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum(choice is not None for choice in (self.delta, self.points, self.cover)) > 1:
            raise InputError(f"Give {type(self).__name__} only one of delta, points and cover.")
        if not isinstance(self.cover, Cover | None):
            raise InputError(
                "cover must come from cocojax.covers.lattice or cocojax.covers.greedy."
            )

    def prepare(self, problem: Problem) -> Self:
        """This policy with its cover built."""
        policy: Any = self
        return dataclasses.replace(policy, delta=None, points=None, cover=self._cover(problem))

    def _check_cover(self, problem: Problem) -> None:
        self._lipschitz(problem)
        theirs = problem.domain.center.size
        if self.cover is not None and (ours := len(self.cover.layout.coordinates)) != theirs:
            raise InputError(
                f"The cover has {ours} coordinates but the domain has {theirs}. "
                "Build the cover from the adversary's domain."
            )

    def _cover(self, problem: Problem) -> Cover:
        if self.cover is not None:
            return self.cover
        delta = None if self.points else self.delta or 1 / problem.known_horizon
        return lattice_with_room(problem.domain, delta, self.points, self._working_arrays)

    def _cover_premises(
        self, problem: Problem, max_violation: Scalar, budget: Scalar = 0.0, anytime: bool = True
    ) -> Premises:
        units = Units.of(problem)
        lipschitz = units.parts(self._mapped_lipschitz(problem))
        limits, cover = (units.cost_range, max_violation, lipschitz), self._cover(problem)
        return Premises(*limits, cover=cover, budget=budget, anytime=anytime)

    def _with_slack(self, bounds: Bounds, problem: Problem, rounds: Scalar) -> Bounds:
        """From the bounds on the cover's points to those on the domain, in the user's units."""
        slack = self._slack(problem) * rounds
        return Units.of(problem).restore(Bounds(*(bound + slack for bound in bounds)))

    def _slack(self, problem: Problem) -> Scalar:
        """Gδ, for the functions as they are mapped to [0, 1]."""
        return self._mapped_lipschitz(problem) * self._cover(problem).delta

    def _mapped_lipschitz(self, problem: Problem) -> Scalar:
        return Units.of(problem).constant(self._lipschitz(problem), problem.lipschitz_parts)

    def _lipschitz(self, problem: Problem) -> Scalar:
        if problem.lipschitz is None:
            raise InputError(
                f"{type(self).__name__} needs a Lipschitz constant G of the costs and constraints, "
                "which Custom functions do not give. Pass lipschitz=G to the adversary."
            )
        return problem.lipschitz
