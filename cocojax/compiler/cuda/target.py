"""The GPU target: emits a scan's kernels, and has XLA launch them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.compiler.cuda.kernel import Kernel
from cocojax.compiler.cuda.layout import Runs
from cocojax.compiler.cuda.ptx import ptx_of
from cocojax.compiler.cuda.teams import Gpu, Team, choose_team
from cocojax.compiler.cuda.waiting import FINISHED
from cocojax.compiler.graph.nodes import SMALL
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.step import Batch, Flags, Step, only, pruned
from cocojax.jax_internals.jaxprs import body_of

# This name is internal to XLA, so `probe.py` checks that it still works.
_LAUNCHER = "__gpu$xla.gpu.ptx"
# From 128 runs for each multiprocessor, throughput limits a kernel rather than latency.
_CROWDED_RUNS = 128
# An array gets its own kernel only if at least 4 runs share it.
_MANY_SHARE = 4


@dataclasses.dataclass(frozen=True)
class OnGpu:
    """The target for an NVIDIA GPU. A `team`, if given, overrides `choose_team`."""

    gpu: Gpu
    team: Team | None = None
    platforms: ClassVar[tuple[str, ...]] = ("cuda",)

    def call(self, *operands: jax.Array, step: Step, batches: Sequence[Batch]) -> list[jax.Array]:
        sizes, axes = [batch.size for batch in batches], _result_axes(step, batches)
        results: dict[int, jax.Array] = {}
        for wanted in self._groups(step, batches):
            part, used, kept = pruned(step, wanted)
            present = [any(only(used, has)) for _, has in batches]
            own = [Batch(size, only(used, has)) for size, has in only(present, batches)]
            found = self._play(only(used, operands), part, own)
            for index, (x, has) in zip(only(kept, range(len(kept))), found, strict=True):
                if wanted[index]:
                    flags = iter(has)
                    has = tuple(is_present and next(flags) for is_present in present)
                    results[index] = _with_axes(x, has, axes[index], sizes)
        return [results[index] for index in range(len(axes))]

    def launch(
        self, kernel: Kernel, results: Sequence[jax.ShapeDtypeStruct], aliases: dict[int, int]
    ) -> Any:
        """A JAX function that launches the kernel, with pointers to its operands and results."""
        ptx = ptx_of(kernel.text, self.gpu.capability)
        escaped = ptx.translate({ord(each): f"\\{ord(each):02X}" for each in '\\"\n\t'})
        sizes = {"grid_x": kernel.blocks, "grid_y": 1, "grid_z": 1, "shared_mem_bytes": 0}
        sizes |= {"block_x": kernel.threads, "block_y": 1, "block_z": 1}
        fields = ['name = "play"', 'kernel_type = "ptx"', f'kernel_data = "{escaped}"']
        fields += [f"{name} = {size} : i32" for name, size in sizes.items()]
        return jax.ffi.ffi_call(
            _LAUNCHER,
            results,
            input_output_aliases=aliases,
            custom_call_api_version=2,
            legacy_backend_config=f"{{{', '.join(fields)}}}",
        )

    def _groups(self, step: Step, batches: Sequence[Batch]) -> list[Flags]:
        """Which results each kernel computes.

        When the runs fill the device, arrays that many runs share get a second kernel with fewer
        runs.
        """
        everything = [(True,) * len(step.result_types)]
        if math.prod(batch.size for batch in batches) < _CROWDED_RUNS * self.gpu.multiprocessors:
            return everything
        jaxpr = body_of(step.jaxpr)
        carries = zip(step.parted(jaxpr.invars)[1], jaxpr.outvars, strict=False)
        is_work = [old is not new and old.aval.size > SMALL for old, new in carries]
        for batch in sorted(batches, key=lambda batch: -batch.size):
            varies = tuple(batch.of_results(step))
            shared = tuple(not each for each in varies)
            if batch.size >= _MANY_SHARE and any(varies) and any(only(shared, is_work)):
                return [varies, shared]
        return everything

    def _play(
        self, operands: Sequence[jax.Array], step: Step, batches: Sequence[Batch]
    ) -> list[tuple[jax.Array, Flags]]:
        """Run the step as one kernel. Returns each result, and which `vmap` axes it has."""
        sizes, first_result = tuple(batch.size for batch in batches), len(operands) + 1
        axes = {i: tuple(has[i] for _, has in batches) for i in range(len(operands))}
        axes |= dict(enumerate(_result_axes(step, batches), first_result))
        avals = dict(enumerate(step.operand_types)) | dict(
            enumerate(step.result_types, first_result)
        )

        def varying_entries(axis: int) -> int:
            return sum(aval.size for aval in only(batches[axis].has_axis, step.operand_types))

        # Neighbouring teams differ along the axis with the least data, so they share most reads.
        runs = Runs(sizes, sorted(range(len(sizes)), key=varying_entries), axes)
        program = Program.of(step, [False] * len(operands), lanes=1, on_gpu=True)
        team = self.team or choose_team(program.results, step.largest, runs.total, self.gpu)
        kernel = Kernel.of(program, runs, team, self.gpu)

        def zeros(index: int) -> jax.Array:
            return jnp.zeros((*only(axes[index], sizes), *avals[index].shape), avals[index].dtype)

        buffers = {i: (x, axes[i]) for i, x in enumerate(operands)}
        buffers |= {i: (zeros(i), axes[i]) for i in avals if i >= first_result}
        for index in kernel.written:
            if index < first_result:  # Each run updates its own copy.
                every = (True,) * len(sizes)
                buffers[index] = _with_axes(*buffers[index], every, sizes), every
        if kernel.written:
            read, written = ([buffers[i][0] for i in x] for x in (kernel.read, kernel.written))
            found = zip(kernel.written, self._launched(kernel, read, written), strict=False)
            buffers |= {index: (x, buffers[index][1]) for index, x in found}
        # A carry that was updated in place, or never changed, is in its argument's buffer.
        return [
            buffers[step.held + i if i < step.carries and index not in kernel.written else index]
            for i, index in enumerate(range(first_result, first_result + len(step.result_types)))
        ]

    def _launched(
        self, kernel: Kernel, read: Sequence[jax.Array], written: Sequence[jax.Array]
    ) -> list[jax.Array]:
        """Launch the kernel until it finishes, and return its results.

        `written` has those buffers' initial values. XLA materialises only the `aliased` ones.
        """
        scratch = jnp.zeros(kernel.scratch_bytes, np.uint8)
        inits = [*written, scratch, jnp.zeros(kernel.control_words, np.int32)]
        results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inits]
        call = self.launch(kernel, results, dict(enumerate(kernel.aliased, len(read))))

        def once(state: Sequence[jax.Array]) -> list[jax.Array]:
            return list(call(*read, *(state[index] for index in kernel.aliased)))

        if not kernel.is_relaunched:
            return once(inits)
        return jax.lax.while_loop(lambda state: jnp.any(state[-1] != FINISHED), once, inits)


def _result_axes(step: Step, batches: Sequence[Batch]) -> list[Flags]:
    by_batch = [batch.of_results(step) for batch in batches]
    return [tuple(has[index] for has in by_batch) for index in range(len(step.result_types))]


def _with_axes(x: jax.Array, has: Flags, wanted: Flags, sizes: Sequence[int]) -> jax.Array:
    """Change an array's leading `vmap` axes from `has` to `wanted`.

    The array must be constant along any axis that it loses.
    """
    shape = x.shape[sum(has) :]
    x = x.reshape([*(size if flag else 1 for size, flag in zip(sizes, has, strict=True)), *shape])
    x = x[tuple(slice(None) if flag else 0 for flag in wanted)]
    return jnp.broadcast_to(x, (*only(wanted, sizes), *shape))
