"""Compiling for GPUs that are not there, and reading what they would be asked to do."""

import contextlib
import functools
import importlib.metadata
import importlib.util
import math
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax.experimental import topologies

from cocojax.compiler.cuda.kernel import Kernel
from cocojax.compiler.cuda.ptx import ptx_of
from cocojax.compiler.cuda.target import OnGpu
from cocojax.compiler.cuda.teams import Gpu
from cocojax.engine.options import Options
from cocojax.sweeps.execution.block import Block, blocks_of
from cocojax.sweeps.execution.devices import Placement
from cocojax.sweeps.execution.dispatch import Dispatcher
from cocojax.sweeps.grid.grid import Grid

# The compute capabilities of a T4, an A100, an L4 and an H100, with their multiprocessors.
ARCHITECTURES = {75: 40, 80: 108, 89: 58, 90: 132}
# All these are the H100's.
_SPECIFICATION = {
    "clock_rate_ghz": 1.98,
    "fpus_per_core": 128,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 3352 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_core_limit": 2048,
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# These only name or move references. Every other operation is a kernel or a copy.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"add-dependency", "after-all"}
_INSTRUCTION = re.compile(r"^.*? = .*? ([a-z-]+)\((.*)", re.M)


class Demand(NamedTuple):
    """What one call of a program asks for.

    Attributes:
        launches: Kernels and copies. A loop of unknown length counts as one pass.
        waits: Loops of unknown length, and branches. The host must read a value back for each.
    """

    launches: float
    waits: float
    temporary_bytes: int = 0

    def each_of(self, rounds: int) -> "Demand":
        return self._replace(launches=self.launches / rounds, waits=self.waits / rounds)


class Resources(NamedTuple):
    """What a thread of a kernel takes, by ptxas. The spilled bytes are among the local ones."""

    registers: int
    spilled_bytes: int
    local_bytes: int


def use_compiler_alone() -> None:
    """To be called first, so that JAX does not look for a GPU."""
    if importlib.util.find_spec("jax_cuda12_plugin") is None:
        raise SystemExit("This needs the GPU compiler. Run `make gpu-check`, then use .venv-gpu.")
    jax.config.update("jax_platforms", "cpu")


@functools.cache
def devices(architecture: int = 90, count: int = 1) -> tuple[Any, ...]:
    capability = "{{ major: {} minor: {} }}".format(*divmod(architecture, 10))
    specification = {
        "cuda_compute_capability": capability,
        "core_count": ARCHITECTURES[architecture],
    }
    specification |= _SPECIFICATION
    details = " ".join(f"{name}: {value}" for name, value in specification.items())
    target = f'platform_name: "CUDA" device_description_str: "sm_{architecture}"'
    target += f" gpu_device_info {{ {details} }}"
    topology = f"1x1x{count}"
    return tuple(
        topologies.get_topology_desc("", "cuda", target_config=target, topology=topology).devices
    )


def compiled(program: Any, *arguments: Any, on: tuple[Any, ...] = ()) -> Any:
    """A jitted function, at the shapes of those arguments. They may have their own shardings."""
    alone = jax.sharding.SingleDeviceSharding((on or devices())[0])

    def there(leaf: Any) -> jax.ShapeDtypeStruct:
        leaf = leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        sharding = leaf.sharding if len(on) > 1 else alone
        return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=sharding)

    return program.lower(*jax.tree.map(there, arguments)).compile()


def target_for(device: Any) -> OnGpu:
    """Without the probe, which would need the device."""
    return OnGpu(Gpu.of([device]))


def block_of(*grid: Any, on: tuple[Any, ...] = (), **options: Any) -> Block:
    """The one block of `sweep(*grid, **options)`, given its first five arguments."""
    with (
        mock.patch("cocojax.runtime.configuration.host_memory") as memory,
        mock.patch("cocojax.backends.choice.working_target", target_for),
    ):
        memory.return_value = _SPECIFICATION["device_memory_size"]
        (block,) = blocks_of(Grid(*grid, None, Options.of(**options)), Placement(on or devices()))
        _ = block.game, block.batch_bytes  # These are cached, and must see the mocks.
    return block


def demand_of_sweep(block: Block) -> Demand:
    """That of all the calls that play it. Convex comparators that are found ahead are apart."""
    dispatcher = Dispatcher(block)
    one = demand(
        compiled(dispatcher.programs.play, *dispatcher.example, on=block.placement.devices)
    )
    calls = math.ceil(block.tiling.size / block.batch_size)
    return one._replace(launches=calls * one.launches, waits=calls * one.waits)


def demand(program: Any) -> Demand:
    found = count(program.as_text())
    return found._replace(temporary_bytes=program.memory_analysis().temp_size_in_bytes)


@contextlib.contextmanager
def kernels_made() -> Iterator[list[Kernel]]:
    """A list that gains each fused kernel as it is lowered. JAX does not lower a program twice."""
    launch, kernels = OnGpu.launch, []

    def noting(target: OnGpu, kernel: Kernel, *rest: Any) -> Any:
        kernels.extend([kernel] * (kernel not in kernels))
        return launch(target, kernel, *rest)

    with mock.patch.object(OnGpu, "launch", noting):
        yield kernels


def resources(kernel: Kernel, architecture: int) -> Resources:
    (ptxas,) = (x for x in importlib.metadata.files("nvidia-cuda-nvcc") or () if x.name == "ptxas")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx_of(kernel.text, architecture))
        command = [ptxas.locate(), "--verbose", f"--gpu-name=sm_{architecture}", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    patterns = r"Used (\d+) reg", r"(\d+) bytes spill st", r"(\d+) bytes stack"
    return Resources(*(max(map(int, re.findall(pattern, log))) for pattern in patterns))


def count(module: str) -> Demand:
    """From the text of an optimised HLO module."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", module, re.M | re.S))

    def within(name: str) -> Demand:
        launches = waits = 0.0
        for operation, rest in _INSTRUCTION.findall(bodies[name]):
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
            if operation == "while" and trips:
                inner = within(re.search(r"body=(%[\w.-]+)", rest)[1])
                launches += int(trips[1]) * inner.launches
                waits += int(trips[1]) * inner.waits
            elif operation in ("while", "conditional", "call"):
                called = re.findall(r"%[\w.-]+", rest.partition("metadata")[0])
                parts = [within(each) for each in called if each in bodies]
                launches += sum(part.launches for part in parts)
                waits += sum(part.waits for part in parts) + (operation != "call")
            else:
                launches += operation not in _FREE and not operation.endswith("-done")
        return Demand(launches, waits)

    return within("ENTRY")
