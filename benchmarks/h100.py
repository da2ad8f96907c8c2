"""Compiling for an H100 that is not there, and reading what it would be asked to do."""

import functools
import importlib.util
import math
import os
import re
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
from jax.experimental import topologies

from cocojax.engine.options import Options
from cocojax.sweeps.execution.block import Block, blocks_of
from cocojax.sweeps.execution.devices import Placement
from cocojax.sweeps.execution.dispatch import Dispatcher
from cocojax.sweeps.grid.grid import Grid

_SPECIFICATION = {
    "cuda_compute_capability": "{ major: 9 minor: 0 }",
    "clock_rate_ghz": 1.98,
    "core_count": 132,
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


def use_compiler_alone() -> None:
    """To be called first, so that JAX does not look for a GPU."""
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        raise SystemExit("This needs the GPU compiler. Run `make gpu-check`, then use .venv-gpu.")
    jax.config.update("jax_platforms", "cpu")


@functools.cache
def device() -> Any:
    details = " ".join(f"{name}: {value}" for name, value in _SPECIFICATION.items())
    target = 'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    target += f" gpu_device_info {{ {details} }}"
    machine = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1")
    return machine.devices[0]


def compiled(program: Any, *arguments: Any) -> Any:
    """A jitted function, at the shapes of those arguments."""
    sharding = jax.sharding.SingleDeviceSharding(device())

    def there(leaf: Any) -> jax.ShapeDtypeStruct:
        leaf = leaf if hasattr(leaf, "dtype") else jnp.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=sharding)

    return program.lower(*jax.tree.map(there, arguments)).compile()


def block_of(*grid: Any, **options: Any) -> Block:
    """The one block of `sweep(*grid, **options)`, given its first five arguments."""
    with mock.patch("cocojax.configuration.host_memory") as memory:
        memory.return_value = _SPECIFICATION["device_memory_size"]
        (block,) = blocks_of(Grid(*grid, None, Options.of(**options)), Placement((device(),)))
    return block


def demand_of_sweep(block: Block) -> Demand:
    """That of all the calls that play it. Convex comparators that are found ahead are apart."""
    dispatcher = Dispatcher(block)
    one = demand(compiled(dispatcher.programs.play, *dispatcher.example))
    calls = math.ceil(block.tiling.size / block.batch_size)
    return one._replace(launches=calls * one.launches, waits=calls * one.waits)


def demand(program: Any) -> Demand:
    found = count(program.as_text())
    return found._replace(temporary_bytes=program.memory_analysis().temp_size_in_bytes)


def registers(compile_kernel: Callable[[], object]) -> tuple[int, int]:
    """How many a thread of a Mosaic kernel uses, and how many bytes it spills, by ptxas."""
    stdout = os.dup(1)  # The compiler prints its log from C++.
    with (
        tempfile.TemporaryFile("w+") as file,
        mock.patch.dict(os.environ, MOSAIC_GPU_DUMP_PTXAS="1"),
    ):
        os.dup2(file.fileno(), 1)
        try:
            compile_kernel()
        finally:
            os.dup2(stdout, 1)
            os.close(stdout)
        file.seek(0)
        log = file.read()
    used, spilled = re.findall(r"Used (\d+) reg", log), re.findall(r"(\d+) bytes spill st", log)
    return max(map(int, used)), max(map(int, spilled))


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
