"""Joining the processes of a sweep over several hosts. Nothing here runs unless it is asked for."""

import argparse
import contextlib
import functools
import ipaddress
import os
import sys
import traceback
from collections.abc import Iterator
from typing import Any

import jax

from cocojax.errors import HostLost, InputError
from cocojax.validation import checked_count


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join the job that Slurm or Open MPI launched")
    add("--coordinator", metavar="HOST:PORT", help="or name process 0's address, with the next two")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="this one's number, from 0")
    add("--bind", metavar="ADDRESS", help="with --coordinator, listen on this address alone")


@contextlib.contextmanager
def joined(arguments: argparse.Namespace) -> Iterator[bool]:
    """Whether this process is one of several. If it then fails, it leaves without waiting."""
    by_hand = (arguments.coordinator, arguments.processes, arguments.process_id)
    if not arguments.distributed and all(value is None for value in (*by_hand, arguments.bind)):
        yield False
        return
    settings = _settings(arguments)
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    try:
        jax.distributed.initialize(**settings[0])
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"Cannot join the other processes: {error} Launch with srun or mpirun and "
            "--distributed, or give --coordinator, --processes and --process-id."
        ) from None
    try:
        if settings[1]:
            _start_with_collectives_on(settings[1])
        yield True
    except BaseException as error:
        if isinstance(error, InputError | HostLost | KeyboardInterrupt):
            print(f"cocojax: error: {str(error) or 'interrupted'}", file=sys.stderr, flush=True)
        else:
            traceback.print_exc()
        # An orderly exit would wait for the others, who are dead or are waiting for this one.
        os._exit(2 if isinstance(error, InputError) else 1)


def _settings(arguments: argparse.Namespace) -> tuple[dict[str, Any], str | None]:
    """The arguments of `jax.distributed.initialize`, and the one address to listen on, if any."""
    given = [
        v is not None for v in (arguments.coordinator, arguments.processes, arguments.process_id)
    ]
    if arguments.distributed and not any(given) and arguments.bind is None:
        return {}, None
    if not all(given):
        raise InputError("Give --coordinator, --processes and --process-id together.")
    host, _, port = arguments.coordinator.rpartition(":")
    if not (host and port.isdecimal()):
        raise InputError(f"--coordinator must be HOST:PORT, but is {arguments.coordinator!r}.")
    count = checked_count("--processes", arguments.processes)
    settings = {
        "coordinator_address": arguments.coordinator,
        "num_processes": count,
        "process_id": checked_count("--process-id", arguments.process_id, 0, count - 1),
        "cluster_detection_method": "deactivate",
    }
    bind = (arguments.bind or (host if _is_loopback(host) else "")).strip("[]")
    if bind:
        settings["coordinator_bind_address"] = (
            f"[{bind}]:{port}" if ":" in bind else f"{bind}:{port}"
        )
    return settings, bind


def _is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    return host == "localhost"


def _start_with_collectives_on(address: str) -> None:
    """The CPU's collectives listen where the host's name resolves, and JAX has no option for it."""
    from jaxlib import _jax

    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(make, hostname=address)
    try:
        jax.devices()
    finally:
        _jax.make_gloo_tcp_collectives = make
