"""A sweep at one horizon: checked and cut into blocks, but not yet compiled."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from cocojax.engine.preparation import check_fit, checked_budget, checked_problem, dimension_of
from cocojax.engine.record import Record
from cocojax.errors import InputError
from cocojax.policies import CoverHedge
from cocojax.protocols import Problem, is_built_in
from cocojax.pytree import ByValue, is_concrete, working_dtype
from cocojax.storage.description import described, identity
from cocojax.sweeps.block import Block
from cocojax.sweeps.comparators import Comparators
from cocojax.sweeps.devices import Placement, named_devices
from cocojax.sweeps.grid import Grid, Variant, by_name
from cocojax.sweeps.journal import Journal
from cocojax.sweeps.results import Results, bytes_per_run
from cocojax.sweeps.stacks import stacks
from cocojax.sweeps.workers import play_blocks


class Plan:
    """The arguments are those of `sweep`."""

    def __init__(
        self,
        placement: Placement,
        policies: Any,
        adversaries: Any,
        horizon: int | None,
        seeds: int | Sequence[int],
        beta: Any,
        *,
        axes: Mapping[str, Any] | None = None,
        record: Record | None = None,
        rescale: bool = False,
        comparator: bool = True,
        budget: float | None = None,
    ) -> None:
        policies, adversaries = by_name(policies, "policies"), by_name(adversaries, "adversaries")
        if not is_concrete((*policies.values(), *adversaries.values(), beta, budget)):
            raise InputError("sweep cannot run inside jit, vmap or grad. Use simulate there.")
        if isinstance(record, Record) and (record.functions or record.state):
            raise InputError(
                "A Dataset cannot hold functions or a state. Record them with simulate."
            )
        self.grid = grid = Grid.of(policies, adversaries, seeds, beta, axes or {})
        problems = _checked_problems(grid, horizon, rescale)
        variants = [_on_devices(variant, placement) for variant in grid.policies.variants]
        policy_stacks = stacks(variants, [variant.name for variant in variants])
        # Adversaries in a stack share a prepared policy. A built-in one needs only the domain.
        users_prepare = any(
            hasattr(v.player, "prepare") and not is_built_in(v.player) for v in variants
        )
        keys = [
            (
                p.horizon,
                p.on_experts,
                p.fixed_constraints is True,
                ByValue(p if users_prepare else p.domain),
            )
            for p in problems
        ]
        budget = None if budget is None else float(checked_budget(budget))
        self.blocks, dimension = [], 0
        for theirs in stacks(grid.adversaries.variants, keys):
            problem = problems[theirs.indices[0]]
            dimension = max(dimension, dimension_of(problem))
            best = Comparators(theirs, problem.horizon) if comparator else None
            self.blocks += [
                Block(ours, theirs, grid.seeds, problem, record, best, budget, placement)
                for stack in policy_stacks
                for ours in stack.prepared(problem)
            ]
        longest = max(problem.horizon for problem in problems)
        rounds = (record or Record()).chosen_rounds(longest)
        self._results = Results(grid, problems, rounds, budget)
        self.run_bytes = bytes_per_run(dimension, rounds, record or Record())
        counted = np.array_equal(grid.seeds, np.arange(len(grid.seeds)))
        self._arguments = {
            "policies": policies,
            "adversaries": adversaries,
            "horizon": None if horizon is None else longest,
            "seeds": len(grid.seeds) if counted else grid.seeds,
            "beta": None if beta is None else grid.coordinates["beta"],
            "axes": {name: grid.coordinates[name] for name in axes or {}},
            "record": record or Record(),
            "rescale": bool(rescale),
            "comparator": bool(comparator),
            "precision": str(working_dtype()),
            "generator": jax.config.jax_default_prng_impl,  # type: ignore[attr-defined]
        } | ({} if budget is None else {"budget": budget})

    @property
    def runs(self) -> int:
        """How many are played."""
        return math.prod(self._results.counts)

    @property
    def cells(self) -> int:
        """How many the Dataset shows, with those that repeat along an axis."""
        return math.prod(map(len, self.grid.coordinates.values()))

    @property
    def labels(self) -> xr.Dataset:
        """The names that the results will have."""
        named = (
            getattr(v.player, "expert_names", None) or () for v in self.grid.adversaries.variants
        )
        experts = np.array(sorted({"", *(name for names in named for name in names)}), object)
        return xr.Dataset(coords=self.grid.coordinates | {"expert_name": experts})

    def description(self, digests: bool) -> dict[str, Any]:
        return identity(self._arguments) if digests else described(self._arguments, digests=False)

    def play(self, journal: Journal, progress: bool) -> xr.Dataset:
        """Play what the journal lacks. A plan is played once."""
        for piece in journal.pieces():
            self._results.add(piece)
        play_blocks(self.blocks, self._results, journal, progress)
        return self._results.dataset()


def _on_devices(variant: Variant, placement: Placement) -> Variant:
    """A cover that is split goes on the sweep's devices. One CPU device stands for them all."""
    if not (isinstance(variant.player, CoverHedge) and variant.player.split):
        return variant
    devices = variant.player.split
    if devices is True:
        everywhere = placement.on_cpu and placement.mesh is None
        devices = tuple(named_devices("cpu")) if everywhere else placement.devices
    return variant._replace(player=dataclasses.replace(variant.player, split=devices))


def _checked_problems(grid: Grid, horizon: int | None, rescale: bool) -> list[Problem]:
    """Each adversary's problem, once every policy is known to be able to play it."""
    every = [variant.player for variant in grid.policies.variants]
    # A built-in policy's objections to a problem do not depend on its numbers.
    distinct = {
        variant.name if is_built_in(variant.player) else (variant.name, index): variant.player
        for index, variant in enumerate(grid.policies.variants)
    }
    problems = []
    for adversary in grid.adversaries.variants:
        try:
            problems.append(checked_problem(adversary.player, horizon, rescale))
            for policy in distinct.values() if len(problems) > 1 else every:
                check_fit(policy, problems[-1])
        except InputError as error:
            if len(grid.adversaries.names) == 1:
                raise
            raise InputError(f"Adversary {adversary.name!r}: {error}") from None
    return problems
