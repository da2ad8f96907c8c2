"""A process's place in a job over several hosts, from the flags or the launcher's variables."""

import argparse
import os
from dataclasses import dataclass

from cocojax.core.errors import InputError
from cocojax.core.validation import checked_count
from cocojax.jax_internals.runtime import cluster_detectors


@dataclass(frozen=True)
class Launch:
    host: str
    port: int
    processes: int
    index: int
    # Only a launcher knows these.
    index_on_host: int | None = None
    on_one_host: bool | None = None


def launch_of(arguments: argparse.Namespace) -> Launch:
    if arguments.distributed and arguments.processes is None and arguments.process_id is None:
        try:
            return _detected(arguments.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS"))
        except InputError:
            raise
        except (KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot join the other processes: the launcher's variables are incomplete or "
                f"malformed ({error}). Give --coordinator, --processes and --process-id."
            ) from None
    if None in (arguments.coordinator, arguments.processes, arguments.process_id):
        raise InputError("Give --coordinator, --processes and --process-id together.")
    host, port = _host_and_port(arguments.coordinator)
    count = checked_count("--processes", arguments.processes)
    index = checked_count("--process-id", arguments.process_id, 0, count - 1)
    return Launch(host, port, count, index, on_one_host=True if count == 1 else None)


def _detected(coordinator: str | None) -> Launch:
    """Left to itself, JAX would also try the detectors that ask a cloud's metadata server."""
    open_mpi, slurm = cluster_detectors()
    variables, port = os.environ, os.environ.get("JAX_COORDINATOR_PORT")
    if "OMPI_COMM_WORLD_RANK" in variables:
        # From Open MPI 5 on, JAX would start MPI to learn these, and MPI opens sockets of its own.
        count, index, on_host = (
            int(variables[f"OMPI_COMM_WORLD_{name}"]) for name in ("SIZE", "RANK", "LOCAL_RANK")
        )
        if not coordinator and "OMPI_MCA_orte_hnp_uri" not in variables:
            raise InputError(
                "Open MPI 5 and later do not say where process 0 is. Add --coordinator HOST:PORT, "
                "with the job's first host and a free port."
            )
        coordinator = coordinator or open_mpi.get_coordinator_address(None, port)
        here = variables.get("OMPI_COMM_WORLD_LOCAL_SIZE")
        on_one_host = int(here) == count if here else None
    elif slurm.is_env_present():
        coordinator = coordinator or slurm.get_coordinator_address(None, port)
        count, index = slurm.get_process_count(), slurm.get_process_id()
        on_host = int(variables["SLURM_LOCALID"])
        on_one_host = not set(",[") & set(variables["SLURM_STEP_NODELIST"])
    else:
        raise InputError(
            "Cannot join the other processes: --distributed finds no job of Slurm or Open MPI. "
            "Launch with srun or mpirun, or give --coordinator, --processes and --process-id."
        )
    return Launch(*_host_and_port(coordinator), count, index, on_host, on_one_host)


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host.strip("[]") and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT, but is {address!r}.")
    return host.strip("[]"), int(port)
