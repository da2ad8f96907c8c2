"""The paper's experiment."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import Scalar, array_module, pytree_dataclass
from cocojax.core.validation import NON_NEGATIVE, POSITIVE, UNIT, Validated, count, parameter
from cocojax.geometry.experts import PerExpert, expert_problem, expert_round
from cocojax.numerics import noise
from cocojax.protocols import Problem


@pytree_dataclass
class PaperExperts(Validated):
    """The paper's experiment: a cheap expert that violates, and a costlier one that never does.

    Counting from 0, expert 12 is the best feasible one and expert 8 the cheap one. Of the others,
    3 and 6 are feasible too. The paper gives the means; the noise and the wave are our choices.

    Args:
        cost_noise: Costs are uniform within this distance of their means.
        violation_noise: The same for violations, narrowed where that would leave [0, 1].
        amplitude: The amplitude of the sine wave that the other experts' costs share.
        period: The period of that wave, in rounds.
        best_cost: The mean cost of expert 12.
        cheap_cost: The mean cost of expert 8.
        other_cost: The mean cost of the others.
        cheap_violation: The mean violation of expert 8.
        other_violation: The mean violation of the other infeasible experts.
        experts: N, at least 13.

    Examples:
        >>> import cocojax as cj
        >>> adversary = cj.adversaries.PaperExperts(cheap_violation=0)
        >>> int(cj.simulate(cj.policies.LyapunovHedge(), adversary, 200).best_expert)
        8
    """

    cost_noise: Scalar = parameter(0.1, NON_NEGATIVE)
    violation_noise: Scalar = parameter(0.2, NON_NEGATIVE)
    amplitude: Scalar = parameter(0.1, NON_NEGATIVE)
    period: Scalar = parameter(500.0, POSITIVE)
    best_cost: Scalar = parameter(0.21, UNIT)
    cheap_cost: Scalar = parameter(0.11, UNIT)
    other_cost: Scalar = parameter(0.41, UNIT)
    cheap_violation: Scalar = parameter(0.91, UNIT)
    other_violation: Scalar = parameter(0.6, UNIT)
    experts: int = count(20, least=13)

    horizon: ClassVar[int] = 5000
    BEST: ClassVar[int] = 12
    CHEAP: ClassVar[int] = 8
    FEASIBLE: ClassVar[tuple[int, ...]] = (3, 6, 12)

    def problem(self, horizon: int) -> Problem:
        xp = array_module(self)
        trough, crest = self.other_cost - self.amplitude, self.other_cost + self.amplitude
        means = xp.asarray([self.best_cost, self.cheap_cost, trough, crest])
        cost_range = (means.min() - self.cost_noise, means.max() + self.cost_noise)
        return expert_problem(self.experts, horizon, cost_range)

    def draw(self, key: jax.Array, index: jax.Array) -> tuple[PerExpert, PerExpert]:
        expert = np.arange(self.experts)
        wave = jnp.sin(2 * jnp.pi * ((index + 1).astype(float) % self.period) / self.period)
        others = self.other_cost + self.amplitude * wave
        cost = jnp.where(expert == self.BEST, self.best_cost, others)
        cost = jnp.where(expert == self.CHEAP, self.cheap_cost, cost)
        violation = jnp.where(expert == self.CHEAP, self.cheap_violation, self.other_violation)
        violation = jnp.where(np.isin(expert, self.FEASIBLE), 0, violation)
        spread = jnp.minimum(self.violation_noise, jnp.minimum(violation, 1 - violation))
        return expert_round(
            cost + self.cost_noise * noise.symmetric(key, cost.shape),
            violation + spread * noise.symmetric(key, cost.shape, stream=1),
        )
