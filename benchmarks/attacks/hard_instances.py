"""Algorithm 1's regret on known hard instances, beside the terms of its bound."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

import cocojax as cj
from benchmarks.attacks.experiment import BETAS, EXPERTS, use_float64
from cocojax.adversaries import expert_problem, expert_round
from cocojax.policies.lyapunov_hedge import PAPER_C

HEADING = "## How much is slack"
CASES = [2000, 32_000, 512_000]
_SEEDS = 256
_AXES = {"stop": np.geomspace(0.002, 0.95, 24), "saving": np.geomspace(1e-4, 1, 16)}


@jax.tree_util.register_static
class RandomCosts:
    def problem(self, horizon):
        return expert_problem(EXPERTS, horizon)

    def draw(self, key, index):
        costs = jax.random.bernoulli(key, shape=(EXPERTS,)).astype(float)
        return expert_round(costs, jnp.zeros(EXPERTS))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StopsLate:
    """Until the share `stop` of the rounds, all but expert 0 violate, and cost `saving` less."""

    stop: float = 0.5
    saving: float = 1.0

    problem = RandomCosts.problem

    def draw_once(self, key, horizon):
        return self.stop * horizon

    def draw(self, key, index, stopping_round):
        is_early, is_cheap = index < stopping_round, (np.arange(EXPERTS) > 0).astype(float)
        costs = jnp.where(is_early, 1 - self.saving * is_cheap, is_cheap)
        return expert_round(costs, is_early * is_cheap)


def measure(horizon: int) -> list[dict]:
    """A row for each β."""
    use_float64()
    policy, options = cj.policies.LyapunovHedge(), {"progress": False, "beta": BETAS}
    random = cj.summary(cj.sweep(policy, RandomCosts(), horizon, _SEEDS, **options)).frame
    late = cj.sweep(policy, StopsLate(), horizon, axes=_AXES, **options).squeeze()
    if late.status.any():
        raise RuntimeError(f"A run at T = {horizon} failed, so it must not reach the page.")
    log_n = math.log(EXPERTS)
    first_term = 1 + PAPER_C * (math.sqrt(horizon * log_n) + log_n)
    rests, worst = late.regret_bound.max(_AXES) - first_term, late.regret.max(_AXES)
    return [
        {"T": horizon, "beta": beta, "first": first_term, "rest": float(rests[i])}
        | {"random": random.regret[i], "margin": random.regret_margin[i], "late": float(worst[i])}
        for i, beta in enumerate(BETAS)
    ]


def text(rows: list[dict]) -> str:
    table = "".join(
        f"| {r['beta']:g} | {r['T']:,} | {r['first']:.0f} | {r['random']:.1f} ± {r['margin']:.1f} "
        f"| {r['rest']:.0f} | {r['late']:.1f} |\n"
        for r in sorted(rows, key=lambda row: (row["beta"], row["T"]))
    )

    def span(ratio, form):
        return " to ".join(format(end(map(ratio, rows)), form) for end in (min, max))

    of_first = span(lambda r: r["random"] / r["first"], ".1%")
    of_whole = span(lambda r: r["late"] / (r["first"] + r["rest"]), ".1%")
    factors = span(lambda r: r["late"] / math.sqrt(r["T"] * math.log(EXPERTS)), ".2f")
    ends = zip(
        *([row["late"] for row in rows if row["T"] == CASES[i]] for i in (0, -1)), strict=True
    )
    growth = max(math.log(last / first, CASES[-1] / CASES[0]) for first, last in ends)
    return f"""\
{HEADING}

Algorithm 1's regret bound is 1 + c·√(T ln N) + c·ln N, with c = {PAPER_C:g}, plus a term in T^β.
Beside each part stands an instance that is meant to provoke it, on N = {EXPERTS} experts.

- **Random costs** are fair coins, and nothing violates. Every policy has the same expected regret
  here, which gives the usual lower bound of order √(T ln N). The figure is the mean of
  {_SEEDS} seeds, with its 95% interval.
- **Stopping late:** all but expert 0 are cheaper and violate. Then they stop violating and cost 1,
  while expert 0 costs 0. The figure is the worst of {math.prod(map(len, _AXES.values()))} choices
  of when they stop and of how much cheaper they were.

| β | T | the bound's √T part | random costs | its T^β part | stopping late |
| --: | --: | --: | --: | --: | --: |
{table}
Random costs reach {of_first} of the first part. Stopping late reaches {of_whole} of the
whole bound, with a regret of {factors} times √(T ln N). Its growth is at most T^{growth:.2f}.

Every policy must pay the share of random costs, and the attacks above reach about twice that. The
rest is the slack in the proof's constant, unless there is a worse instance than any of these. They
do not show that the second term is needed, since none makes regret grow like T^β.
"""
