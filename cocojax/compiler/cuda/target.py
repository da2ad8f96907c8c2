"""Playing a scan on a GPU: writing its kernels, and having XLA launch them."""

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
# With so many runs to a multiprocessor, instructions limit a kernel, and not their latency.
_CROWDED_RUNS = 128
_MANY_SHARE = 4


@dataclasses.dataclass(frozen=True)
class OnGpu:
    """The target for an NVIDIA GPU. A `team` takes the place of the one that it would choose."""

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
            for place, (x, has) in zip(only(kept, range(len(kept))), found, strict=True):
                if wanted[place]:
                    flags = iter(has)
                    has = tuple(is_present and next(flags) for is_present in present)
                    results[place] = _with_axes(x, has, axes[place], sizes)
        return [results[place] for place in range(len(axes))]

    def launch(
        self, kernel: Kernel, results: Sequence[jax.ShapeDtypeStruct], aliases: dict[int, int]
    ) -> Any:
        """A function of the operands. XLA passes a pointer to each, and then one to each result."""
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
        """The results of each kernel. Arrays that many runs share get a kernel with fewer runs."""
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
        """Each result, and which batches' axes it has."""
        sizes, first_result = tuple(batch.size for batch in batches), len(operands) + 1
        axes = {i: tuple(has[i] for _, has in batches) for i in range(len(operands))}
        axes |= dict(enumerate(_result_axes(step, batches), first_result))
        kinds = dict(enumerate(step.operand_types)) | dict(
            enumerate(step.result_types, first_result)
        )

        def varying_entries(axis: int) -> int:
            return sum(kind.size for kind in only(batches[axis].has_axis, step.operand_types))

        # Neighbouring threads then read the same rows, as far as they can.
        runs = Runs(sizes, sorted(range(len(sizes)), key=varying_entries), axes)
        program = Program.of(step, [False] * len(operands), lanes=1, on_gpu=True)
        team = self.team or choose_team(program.results, step.largest, runs.total, self.gpu)
        kernel = Kernel.of(program, runs, team, self.gpu)

        def blank(place: int) -> jax.Array:
            return jnp.zeros((*only(axes[place], sizes), *kinds[place].shape), kinds[place].dtype)

        buffers = {i: (x, axes[i]) for i, x in enumerate(operands)}
        buffers |= {i: (blank(i), axes[i]) for i in kinds if i >= first_result}
        for place in kernel.written:
            if place < first_result:  # Each run updates its own copy.
                every = (True,) * len(sizes)
                buffers[place] = _with_axes(*buffers[place], every, sizes), every
        if kernel.written:
            read, written = ([buffers[i][0] for i in x] for x in (kernel.read, kernel.written))
            found = zip(kernel.written, self._launched(kernel, read, written), strict=False)
            buffers |= {place: (x, buffers[place][1]) for place, x in found}
        # A carry that was updated in place, or never changed, is in its argument's buffer.
        return [
            buffers[step.held + i if i < step.carries and place not in kernel.written else place]
            for i, place in enumerate(range(first_result, first_result + len(step.result_types)))
        ]

    def _launched(
        self, kernel: Kernel, read: Sequence[jax.Array], written: Sequence[jax.Array]
    ) -> list[jax.Array]:
        """`written` has those buffers' first values. XLA makes only those that are `given`."""
        scratch = jnp.zeros(kernel.scratch_bytes, np.uint8)
        firsts = [*written, scratch, jnp.zeros(kernel.control_words, np.int32)]
        results = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in firsts]
        call = self.launch(kernel, results, dict(enumerate(kernel.given, len(read))))

        def once(state: Sequence[jax.Array]) -> list[jax.Array]:
            return list(call(*read, *(state[place] for place in kernel.given)))

        if not kernel.is_relaunched:
            return once(firsts)
        return jax.lax.while_loop(lambda state: jnp.any(state[-1] != FINISHED), once, firsts)


def _result_axes(step: Step, batches: Sequence[Batch]) -> list[Flags]:
    by_batch = [batch.of_results(step) for batch in batches]
    return [tuple(has[place] for has in by_batch) for place in range(len(step.result_types))]


def _with_axes(x: jax.Array, has: Flags, wanted: Flags, sizes: Sequence[int]) -> jax.Array:
    """From some of the batches' axes to others. The array is the same along any that it loses."""
    shape = x.shape[sum(has) :]
    x = x.reshape([*(size if flag else 1 for size, flag in zip(sizes, has, strict=True)), *shape])
    x = x[tuple(slice(None) if flag else 0 for flag in wanted)]
    return jnp.broadcast_to(x, (*only(wanted, sizes), *shape))
