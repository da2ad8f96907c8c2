"""Compile everything for GPUs, and fail if a target is missed: `make gpu-check`."""

import functools
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import cocojax as cj
from benchmarks import gpus, launches
from benchmarks.workloads import WORKLOADS
from cocojax.engine.ahead import comparator_ahead
from cocojax.sweeps.execution.dispatch import Dispatcher

_HEDGES = ("LyapunovHedge", "AdaptiveHedge", "TemperedHedge", "SurvivorHedge")
_HORIZON, _FUSED_HORIZON, _SEEDS = 200, 5000, 8
_FUSED_ROUNDS_A_LAUNCH, _FUSED_GRID_BYTES = 50, 200 * 10**6

# A line to print, and whether all is well.
Findings = Iterator[tuple[str, bool]]


def _players(name: str) -> tuple[Any, Any]:
    smooth = cj.adversaries.PlantedSmooth(constraints=2)
    policy = getattr(cj.policies, name)(**{"points": 256} if "Cover" in name else {})
    return policy, cj.adversaries.PaperExperts() if name in _HEDGES else smooth


def policies() -> Findings:
    for name in cj.policies.__all__:
        block = gpus.block_of(*_players(name), _HORIZON, _SEEDS, None, comparator=name in _HEDGES)
        demand = gpus.demand_of_sweep(block).each_of(_HORIZON)
        yield f"{name}: {demand.launches:.1f} launches, {demand.waits:.0f} nested loops", True


def comparator_and_gradient() -> Findings:
    block = gpus.block_of(
        cj.policies.SmoothOGD(), cj.adversaries.PlantedSmooth(10), _HORIZON, 1, None
    )
    solve = jax.jit(functools.partial(comparator_ahead, horizon=_HORIZON, code=None))
    program = gpus.compiled(solve, *block.comparators._arguments(0, 0, 0.0))
    yield f"the comparator: {gpus.demand(program).waits:.0f} loops and branches in all", True

    def regret(costs: jax.Array, violations: jax.Array) -> jax.Array:
        table = cj.adversaries.Table(costs, violations)
        return cj.simulate(cj.policies.LyapunovHedge(), table).regret

    program = gpus.compiled(jax.jit(jax.grad(regret)), *np.zeros((2, _HORIZON, 20)))
    yield f"a gradient: {gpus.demand(program).each_of(_HORIZON).launches:.1f} launches", True


def targets() -> Findings:
    for name in ("grid", "cover", "smooth"):
        found = launches.demands(WORKLOADS[name])
        line = ", ".join(
            f"{k} {x.launches:.3g} in {x.temporary_bytes / 1e6:.0f} MB" for k, x in found.items()
        )
        fused = found.get("fused", gpus.Demand(0, 0))
        few = fused.launches * _FUSED_ROUNDS_A_LAUNCH < 1
        small = name != "grid" or fused.temporary_bytes < _FUSED_GRID_BYTES
        is_ahead = found["ordinary"].launches <= found["plain JAX"].launches
        yield f"{name} workload: {line}", few and small and is_ahead


def fused() -> Findings:
    """The kernel for every architecture, and the program around it for the oldest."""
    for name in cj.policies.__all__:
        options: Any = {"comparator": name in _HEDGES, "kernel": "fused", "on": gpus.devices(75)}
        block = gpus.block_of(*_players(name), _FUSED_HORIZON, 256, None, **options)
        with gpus.kernels_made() as texts:
            demand = gpus.demand_of_sweep(block)
        (text,) = texts
        each = [gpus.resources(text, architecture) for architecture in gpus.ARCHITECTURES]
        registers, spilled, local = (" ".join(map(str, x)) for x in zip(*each, strict=True))
        line = f"{name}, fused: {demand.launches:.0f} launches in all; registers {registers}; "
        line += f"spilled bytes {spilled}; local bytes {local}; "
        # The one loop that is left finds the best mixture of experts, after the last round.
        yield f"{line}{demand.temporary_bytes / 1e6:.0f} MB", demand.waits <= (name in _HEDGES)


def other_programs() -> Findings:
    """Those of a long run, of the first chunk's check, and of several GPUs."""
    players = cj.policies.LyapunovHedge(), cj.adversaries.ReactiveExperts()
    record = cj.Record(rounds=[1, 1000], actions=True)
    machines = [gpus.devices(each) for each in gpus.ARCHITECTURES] + [gpus.devices(90, 4)]
    for kernel, on in itertools.product(("ordinary", "fused"), machines):
        block = gpus.block_of(*players, 10**7, 256, [0.6, 0.9], kernel=kernel, record=record, on=on)
        dispatcher, where = Dispatcher(block), f"{len(on)} × {on[0].device_kind}"
        _, start, advance, finish, trial = dispatcher.programs
        with gpus.kernels_made() as texts:
            given = dispatcher.example
            run = gpus.compiled(start, *given, on=on).out_info
            span = jax.ShapeDtypeStruct((2,), np.int32, sharding=block.placement.sharding(False))
            gpus.compiled(advance, *given, run, span, on=on)
            gpus.compiled(finish, *given, run, on=on)
            gpus.compiled(trial, *given, on=on)
        is_as_asked = block.in_segments and bool(texts) == (kernel == "fused")
        yield f"{kernel}, on {where}: segments and the first chunk's check", is_as_asked


def tiles() -> Findings:
    """A tile must take no more than was counted for it, whatever its shape."""
    adversaries = [cj.adversaries.PaperExperts(period=100.0 + n) for n in range(12)]
    grid = cj.policies.LyapunovHedge(), adversaries, 5000, 12, np.linspace(0.5, 1, 12)
    for kernel, record in itertools.product(
        ("ordinary", "fused"), (None, cj.Record(rounds=[9], actions=True))
    ):
        block = gpus.block_of(*grid, kernel=kernel, record=record)
        with gpus.kernels_made():
            used = gpus.demand_of_sweep(block).temporary_bytes
        line = f"{kernel}, a tile of {block.tiling.shape}" + ", recorded" * bool(record)
        yield (
            f"{line}: {used / 1e6:.0f} MB of {block.batch_bytes / 1e6:.0f}",
            used <= block.batch_bytes,
        )


def main() -> None:
    gpus.use_compiler_alone()
    print(f"Compiled by jax {jax.__version__}, and not run. Launches are for a round.")
    print(f"A kernel's figures are for the architectures {gpus.ARCHITECTURES}.")
    missed = 0
    checks = (policies, comparator_and_gradient, targets, tiles, other_programs, fused)
    for check in (each for each in checks if each.__name__ in sys.argv[1:] or not sys.argv[1:]):
        for line, well in check():
            print("ok    " if well else "MISSED", line, flush=True)
            missed += not well
    if missed:
        raise SystemExit(f"Targets missed: {missed}.")


if __name__ == "__main__":
    main()
