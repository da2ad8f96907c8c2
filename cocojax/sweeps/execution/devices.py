"""The devices that a sweep runs on, which may belong to several hosts."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cocojax.core.errors import HostLost, InputError
from cocojax.core.machine import available_cores
from cocojax.core.pytree import T
from cocojax.engine.players import ResolvedPolicy
from cocojax.jax_internals.runtime import broadcast_from_first_host
from cocojax.jax_internals.settings import config
from cocojax.runtime.configuration import default_platform
from cocojax.runtime.unseen_gpu import warn_of_unseen_gpu

TILES = "tiles"

Devices = str | Any | Sequence[Any] | None


@dataclasses.dataclass(frozen=True)
class Placement:
    """Devices of one platform. With several hosts, all make the same calls in the same order."""

    devices: tuple[Any, ...]

    @classmethod
    def of(cls, devices: Devices) -> "Placement":
        if devices is None:
            chosen = config.jax_default_device
            if isinstance(chosen, jax.Device):
                return cls((chosen,))
            warn_of_unseen_gpu()
            local = named_devices(default_platform())
            # On a CPU, threads share out the tiles more evenly than sharding does.
            return cls(tuple(local[:1] if local[0].platform == "cpu" else local))
        if isinstance(devices, str):
            return cls(tuple(named_devices(devices)))
        listed: list[Any] = list(devices) if isinstance(devices, Sequence) else [devices]
        platforms = {device.platform if isinstance(device, jax.Device) else "" for device in listed}
        if len(platforms) != 1 or "" in platforms or len(set(listed)) < len(listed):
            raise InputError(
                "devices must be a name such as 'gpu' or 'gpu:0', or distinct JAX devices of one "
                f"kind, but is {devices!r}."
            )
        hosts = {device.process_index for device in listed}
        if hosts != {jax.process_index()} and len(hosts) != jax.process_count():
            raise InputError("Pass devices of this process alone, or of all, as jax.devices() has.")
        return cls(tuple(sorted(listed, key=lambda device: device.process_index)))

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def local(self) -> list[Any]:
        return [device for device in self.devices if device.process_index == jax.process_index()]

    @property
    def spans_hosts(self) -> bool:
        return len(self.local) < len(self.devices)

    @property
    def leads(self) -> bool:
        """Whether this is the process that reads and writes the folder."""
        return self.devices[0] in self.local

    @property
    def workers(self) -> int:
        """How many tiles are played at once."""
        return available_cores() if self.on_cpu and self.mesh is None else len(self.devices)

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (TILES,)) if len(self.devices) > 1 else None

    def __str__(self) -> str:
        hosts = f" on {jax.process_count()} hosts" if self.spans_hosts else ""
        return f"{len(self.devices)} × {self.devices[0].device_kind}{hosts}"

    def hosting(self, policy: ResolvedPolicy) -> ResolvedPolicy:
        """Give a policy with `split=True` these devices. One CPU device stands for all of them."""
        if policy.split is not True:
            return policy
        everywhere = self.on_cpu and self.mesh is None
        devices = tuple(named_devices("cpu")) if everywhere else self.devices
        return dataclasses.replace(policy, devices=devices)

    def sharding(self, split: bool) -> NamedSharding | None:
        """Sharded along the first axis if `split`, and otherwise replicated. None on one device."""
        mesh = self.mesh
        return None if mesh is None else NamedSharding(mesh, PartitionSpec(*[TILES] * split))

    def own_rows(self, count: int) -> range:
        """The rows of a split array that this process's devices hold."""
        each, first = count // len(self.devices), self.devices.index(self.local[0])
        return range(first * each, (first + len(self.local)) * each)

    def put(self, tree: T, split: bool) -> T:
        """Put arrays on the devices: this process's own rows if `split`, else the whole arrays."""
        if (sharding := self.sharding(split)) is None:
            return jax.device_put(tree, self.devices[0])
        return jax.tree.map(
            lambda leaf: jax.make_array_from_process_local_data(sharding, np.asarray(leaf)), tree
        )

    def fetch(self, arrays: dict[str, jax.Array]) -> dict[str, np.ndarray]:
        """Gather the whole arrays on every host."""
        if not self.spans_hosts:
            return jax.device_get(arrays)
        return jax.device_get(jax.jit(_identity, out_shardings=self.sharding(False))(arrays))

    def from_leader(self, action: Callable[[], bytes | None]) -> bytes:
        """Do `action` in the leading process. Every process gets its result or its error."""
        if not self.spans_hosts:
            return action() or b""
        content, failed = b"", False
        if self.leads:
            try:
                content = action() or b""
            except InputError as error:
                content, failed = str(error).encode(), True
        words = broadcast_from_first_host(
            np.array([*divmod(len(content), 2**30), failed], np.int32)
        ).tolist()
        if length := words[0] * 2**30 + words[1]:
            # Each new length compiles, so round it up.
            padded = np.frombuffer(content.ljust(1 << length.bit_length(), b"\0"), np.uint8)
            content = broadcast_from_first_host(padded)[:length].tobytes()
        if words[2]:
            raise InputError(content.decode())
        return content

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Make this process's first device the default, and explain a failure between hosts."""
        # A sweep places its own work, whatever mesh the user has set.
        has_mesh = not jax.sharding.get_abstract_mesh().empty
        try:
            with (
                jax.default_device(self.local[0]),
                jax.set_mesh(None) if has_mesh else nullcontext(),
            ):
                yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not self.spans_hosts or isinstance(error, InputError):
                raise
            raise HostLost(
                "The sweep stopped, most likely because another of its processes did. Finished "
                "tiles are in the sweep's folder, if it has one: start the same sweep again, on "
                f"any number of hosts. JAX says: {str(error).splitlines()[0][:300]}"
            ) from error


def named_devices(name: str, everywhere: bool = False) -> list[Any]:
    """This process's devices, or all processes', for a name such as "gpu", "cpu" or "gpu:1"."""
    platform, numbered, index = name.lower().partition(":")
    try:
        devices = jax.devices(platform) if everywhere else jax.local_devices(backend=platform)
    except RuntimeError:
        devices = []
    if not devices or not platform:
        present = " or ".join(map(repr, sorted({"cpu", jax.default_backend()})))
        install = " For an NVIDIA GPU, install 'cocojax[cuda]'." * (platform in ("gpu", "cuda"))
        raise InputError(f"JAX finds no device {name!r} here. Choose {present}.{install}")
    if not numbered:
        return devices
    if not index.isdecimal() or int(index) >= len(devices):
        last = f"{platform}:{len(devices) - 1}"
        raise InputError(f"There is no device {name!r}. Choose '{platform}:0' to '{last}'.")
    return [devices[int(index)]]


def _identity(tree: T) -> T:
    return tree
