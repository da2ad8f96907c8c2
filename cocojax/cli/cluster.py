"""Joining the processes of a sweep over several hosts. Nothing here runs unless it is asked for."""

import argparse
import contextlib
import functools
import ipaddress
import os
import socket
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any

import jax

from cocojax.errors import HostLost, InputError
from cocojax.validation import checked_count

# JAX's own limit comes this much later than ours.
_GRACE_SECONDS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join the job that Slurm or Open MPI launched")
    add("--coordinator", metavar="HOST:PORT", help="or name process 0's address, with the next two")
    add("--processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="this one's number, from 0")
    add("--bind", metavar="ADDRESS", help="with --coordinator, listen on this address alone")
    add("--timeout", type=int, default=300, metavar="SECONDS", help="to join (default: 300)")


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
        _join(settings[0], checked_count("--timeout", arguments.timeout, most=10**6))
    except InputError:
        raise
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


def _join(settings: dict[str, Any], seconds: int) -> None:
    """JAX aborts the process if it cannot listen, or waits in vain. So both are caught first."""
    from jaxlib import _jax

    def give_up() -> None:
        where = settings.get("coordinator_address", "the job's coordinator")
        print(
            f"cocojax: error: The processes did not all meet at {where} within {seconds} s. Check "
            "that each has started and can reach that address, or raise --timeout.",
            file=sys.stderr,
            flush=True,
        )
        os._exit(2)

    def serve(address: str, *arguments: Any, **options: Any) -> Any:
        _check_free(address)
        return start(address, *arguments, **options)

    start, timer = _jax.get_distributed_runtime_service, threading.Timer(seconds, give_up)
    _jax.get_distributed_runtime_service = serve
    timer.start()
    try:
        jax.distributed.initialize(**settings, initialization_timeout=seconds + _GRACE_SECONDS)
    finally:
        timer.cancel()
        _jax.get_distributed_runtime_service = start


def _check_free(address: str) -> None:
    host, _, port = address.rpartition(":")
    host = host.strip("[]")
    everywhere = host == "::"
    try:
        family = socket.AF_INET6 if ":" in host and not everywhere else socket.AF_INET
        with socket.socket(family) as probe:
            # As the coordinator will, so that the last job's closed connections are no obstacle.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
            probe.bind(("" if everywhere else host, int(port)))
    except OSError as error:
        raise InputError(
            f"The coordinator cannot listen on {address}: {error.strerror}. Give --coordinator a "
            "free port, and --bind an address of this host."
        ) from None


def _settings(arguments: argparse.Namespace) -> tuple[dict[str, Any], str | None]:
    """The arguments of `jax.distributed.initialize`, and the one address to listen on, if any."""
    by_hand = (arguments.coordinator, arguments.processes, arguments.process_id)
    given = [value is not None for value in by_hand]
    if arguments.distributed and not any(given) and arguments.bind is None:
        return {}, None
    if not all(given):
        raise InputError("Give --coordinator, --processes and --process-id together.")
    host, _, port = arguments.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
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
        settings["coordinator_bind_address"] = (f"[{bind}]" if ":" in bind else bind) + f":{port}"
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
