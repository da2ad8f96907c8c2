"""Joining the processes of a sweep over several hosts. Nothing here runs unless it is asked for."""

import argparse
import contextlib
import os
import sys
import threading
import traceback
from collections.abc import Iterator

import jax

from cocojax.cli.addresses import Addresses, addresses_of
from cocojax.cli.launch import Launch, launch_of
from cocojax.cli.tls import uses_tls
from cocojax.core.errors import HostLost, InputError
from cocojax.core.validation import checked_count
from cocojax.jax_internals.runtime import start_with_collectives_on

# JAX's own limit comes this much later than ours.
_GRACE_SECONDS = 60


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts").add_argument
    add("--distributed", action="store_true", help="join the job that Slurm or Open MPI launched")
    add("--coordinator", metavar="HOST:PORT", help="process 0's address")
    add("--processes", type=int, metavar="N", help="how many there are, without --distributed")
    add("--process-id", type=int, metavar="I", help="this one's number, from 0")
    add(
        "--bind",
        metavar="ADDRESS",
        help="the address or interface to listen on (default: the one that the others reach)",
    )
    add("--timeout", type=int, default=300, metavar="SECONDS", help="to join (default: 300)")


@contextlib.contextmanager
def joined(arguments: argparse.Namespace) -> Iterator[bool]:
    """Whether this process is one of several. If it then fails, it leaves without waiting."""
    by_hand = (arguments.coordinator, arguments.processes, arguments.process_id)
    if not arguments.distributed and all(value is None for value in (*by_hand, arguments.bind)):
        yield False
        return
    seconds = checked_count("--timeout", arguments.timeout, most=10**6)
    launch, tls = launch_of(arguments), uses_tls()
    addresses = addresses_of(launch, arguments.bind, seconds)
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    _join(launch, addresses, tls, seconds)
    try:
        start_with_collectives_on(addresses.collectives)
        yield True
    except BaseException as error:
        if isinstance(error, InputError | HostLost | KeyboardInterrupt):
            print(f"cocojax: error: {str(error) or 'interrupted'}", file=sys.stderr, flush=True)
        else:
            traceback.print_exc()
        # An orderly exit would wait for the others, who are dead or are waiting for this one.
        os._exit(2 if isinstance(error, InputError) else 1)


def _join(launch: Launch, addresses: Addresses, tls: bool, seconds: int) -> None:
    """JAX aborts the process if it waits in vain. So that is caught first."""

    def give_up() -> None:
        where = addresses.coordinator if launch.index else addresses.service
        advice = (
            " Each needs a certificate from the same authority, and process 0's must name the "
            "host that they connect to."
        )
        print(
            f"cocojax: error: The processes did not all meet at {where} within {seconds} s. Check "
            "that each has started and can reach that address, or raise --timeout."
            + (advice if tls else ""),
            file=sys.stderr,
            flush=True,
        )
        os._exit(2)

    timer = threading.Timer(seconds, give_up)
    timer.start()
    try:
        jax.distributed.initialize(
            coordinator_address=addresses.coordinator,
            coordinator_bind_address=addresses.service,
            num_processes=launch.processes,
            process_id=launch.index,
            # As JAX's detection would, give each process one GPU unless the user has chosen.
            local_device_ids=None if os.getenv("JAX_LOCAL_DEVICE_IDS") else launch.index_on_host,
            cluster_detection_method="deactivate",
            initialization_timeout=seconds + _GRACE_SECONDS,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other processes: {error}") from None
    finally:
        timer.cancel()
