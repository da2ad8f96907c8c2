"""Compile everything for an H100, and fail if a launch target is missed: `make gpu-check`."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import cocojax as cj
from benchmarks import h100, launches
from benchmarks.workloads import WORKLOADS
from cocojax.engine.ahead import comparator_ahead

_HEDGES = ("LyapunovHedge", "AdaptiveHedge", "TemperedHedge", "SurvivorHedge")
_HORIZON, _SEEDS = 200, 8
_FUSED_ROUNDS_A_LAUNCH = 50

# A line to print, and whether all is well.
Findings = Iterator[tuple[str, bool]]


def policies() -> Findings:
    for name in cj.policies.__all__:
        smooth = cj.adversaries.PlantedSmooth(constraints=2)
        adversary = cj.adversaries.PaperExperts() if name in _HEDGES else smooth
        policy = getattr(cj.policies, name)()
        block = h100.block_of(policy, adversary, _HORIZON, _SEEDS, None, comparator=name in _HEDGES)
        demand = h100.demand_of_sweep(block).each_of(_HORIZON)
        yield f"{name}: {demand.launches:.1f} launches, {demand.waits:.0f} nested loops", True


def comparator_and_gradient() -> Findings:
    block = h100.block_of(
        cj.policies.SmoothOGD(), cj.adversaries.PlantedSmooth(10), _HORIZON, 1, None
    )
    solve = jax.jit(functools.partial(comparator_ahead, horizon=_HORIZON, code=None))
    program = h100.compiled(solve, *block.comparators._arguments(0, 0, 0.0))
    yield f"the comparator: {h100.demand(program).waits:.0f} loops and branches in all", True

    def regret(costs: jax.Array, violations: jax.Array) -> jax.Array:
        table = cj.adversaries.Table(costs, violations)
        return cj.simulate(cj.policies.LyapunovHedge(), table).regret

    program = h100.compiled(jax.jit(jax.grad(regret)), *np.zeros((2, _HORIZON, 20)))
    yield f"a gradient: {h100.demand(program).each_of(_HORIZON).launches:.1f} launches", True


def targets() -> Findings:
    for name in ("grid", "cover", "smooth"):
        found = {k: demand.launches for k, demand in launches.demands(WORKLOADS[name]).items()}
        line = ", ".join(f"{label} {count:.3g}" for label, count in found.items())
        few = found.get("fused", 0) * _FUSED_ROUNDS_A_LAUNCH < 1
        yield f"{name} workload: {line}", few and found["ordinary"] <= found["plain JAX"]


def fused() -> Findings:
    for name in _HEDGES:
        players = getattr(cj.policies, name)(), cj.adversaries.PaperExperts()
        block = h100.block_of(*players, _HORIZON, 256, None, kernel="fused")
        used, spilled = h100.registers(functools.partial(h100.demand_of_sweep, block))
        yield f"{name}, fused, N = 20: {used} registers, {spilled} bytes spilled", not spilled


def main() -> None:
    h100.use_compiler_alone()
    print(f"Compiled for an H100 by jax {jax.__version__}, and not run. Launches are for a round.")
    missed = 0
    for check in (policies, comparator_and_gradient, targets, fused):
        for line, well in check():
            print("ok    " if well else "MISSED", line, flush=True)
            missed += not well
    if missed:
        raise SystemExit(f"Targets missed: {missed}.")


if __name__ == "__main__":
    main()
