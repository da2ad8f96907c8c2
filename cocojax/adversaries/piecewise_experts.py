"""Parametric adversaries on experts."""

import jax
import jax.numpy as jnp

from cocojax.adversaries.segments import Segmented, Timetable, to_unit
from cocojax.core.pytree import Array, Arrays, pytree_dataclass
from cocojax.core.validation import count
from cocojax.geometry.experts import PerExpert, expert_problem, expert_round
from cocojax.protocols import Problem


@pytree_dataclass
class _Experts(Segmented):
    experts: int = count(8)
    cost_angles: Array | None = None
    violation_angles: Array | None = None

    def problem(self, horizon: int) -> Problem:
        return expert_problem(self.experts, horizon)

    def _fill_tables(self, *more: str) -> None:
        super().__post_init__()
        names = ("cost_angles", "violation_angles", *more)
        self._fill(**dict.fromkeys(names, (self.segments, self.experts)))

    def _round(self, costs: jax.Array, violations: jax.Array) -> tuple[PerExpert, PerExpert]:
        return expert_round(costs, jnp.where(jnp.arange(self.experts) == 0, 0, violations))


@pytree_dataclass
class PiecewiseExperts(_Experts):
    """Tables that are constant over segments of rounds. Expert 0 never violates.

    It is made for `attack`. Each parameter is an angle θ, which gives the value (1 + sin θ)/2. So
    any parameters make a feasible instance with values in [0, 1].

    Args:
        experts: N.
        cost_angles: Of shape (segments, N).
        violation_angles: Of shape (segments, N). The first column has no effect.
        segments: The number of segments, which are groups of consecutive rounds.
        length_angles: Of shape (segments,). A length is proportional to 1.001 + sin(angle).

    Examples:
        >>> import cocojax as cj
        >>> import numpy as np
        >>> angles = np.pi / 2 * np.array([[1, -1]])  # The values 1 and 0.
        >>> adversary = cj.adversaries.PiecewiseExperts(2, angles, -angles, segments=1)
        >>> out = cj.simulate(cj.policies.LyapunovHedge(), adversary, 100)
        >>> int(out.best_expert), round(float(out.best_cost))
        (0, 100)
    """

    def __post_init__(self) -> None:
        self._fill_tables()

    def draw_once(self, key: jax.Array, horizon: int) -> Timetable:
        return self._timetable(horizon, (to_unit(self.cost_angles), to_unit(self.violation_angles)))

    def draw(
        self, key: jax.Array, index: jax.Array, timetable: Timetable
    ) -> tuple[PerExpert, PerExpert]:
        return self._round(*timetable.at(index))


@pytree_dataclass
class ReactiveExperts(_Experts):
    """An adaptive `PiecewiseExperts`, whose values depend on the weights that are played.

    When an expert has the weight p, its angle is increased by its gain times (N·p − 1)/√N.

    Args:
        experts: N.
        cost_angles: Of shape (segments, N).
        violation_angles: Of shape (segments, N).
        cost_gains: Of shape (segments, N). How strongly each cost responds to its expert's weight.
        violation_gains: The same for the violations.
        segments: The number of segments, which are groups of consecutive rounds.
        length_angles: Of shape (segments,). A length is proportional to 1.001 + sin(angle).

    Examples:
        >>> import cocojax as cj
        >>> adversary = cj.adversaries.ReactiveExperts(4, segments=3)
        >>> adversary.cost_gains.shape
        (3, 4)
        >>> bool(cj.simulate(cj.policies.LyapunovHedge(), adversary, 100).feasible)
        True
    """

    cost_gains: Array | None = None
    violation_gains: Array | None = None

    def __post_init__(self) -> None:
        self._fill_tables("cost_gains", "violation_gains")

    def init(self, problem: Problem) -> None:
        return None

    def draw_once(self, key: jax.Array, horizon: int) -> Timetable:
        pairs = (self.cost_angles, self.cost_gains), (self.violation_angles, self.violation_gains)
        return self._timetable(horizon, jax.tree.map(jnp.asarray, pairs))

    def draw(self, key: jax.Array, index: jax.Array, timetable: Timetable) -> list[Arrays]:
        return timetable.at(index)

    def respond(
        self, memory: None, drawn: list[Arrays], x: jax.Array
    ) -> tuple[None, PerExpert, PerExpert]:
        lead = (self.experts * x - 1) / self.experts**0.5
        return None, *self._round(*(to_unit(angles + gains * lead) for angles, gains in drawn))
