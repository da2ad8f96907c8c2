"""Where a process of a job listens: on one address, unless --bind asks for all."""

import contextlib
import os
import socket
import time
from ipaddress import ip_address
from typing import NamedTuple

import psutil

from cocojax.cli.launch import Launch
from cocojax.core.errors import InputError


class Addresses(NamedTuple):
    coordinator: str  # The HOST:PORT that this process connects to.
    service: str  # The ADDRESS:PORT that it listens on, if it is process 0.
    collectives: str


def addresses_of(launch: Launch, bind: str | None, seconds: int) -> Addresses:
    """A name that is unknown gets `seconds` to appear, since its host may still be starting."""
    host, port = launch.host, launch.port
    found = _resolved("--coordinator", host, seconds if launch.index else 0)
    if any(ip_address(address).is_unspecified for address in found):
        raise InputError(
            f"--coordinator must be the address by which the others reach process 0, not {host}."
        )
    loopback = ip_address(found[0]).is_loopback
    # Many systems give a host's own name a loopback address, which no other host can reach.
    misleading = loopback and not launch.on_one_host and not _means_loopback(host)
    given = _bound(bind, found[0]) if bind else None
    if given and not ip_address(given).is_unspecified:
        own = given
        if given not in found and (launch.index == 0 or misleading):
            host = given  # The coordinator is on this host, but not where its name leads.
    elif misleading or (loopback and launch.on_one_host is False):
        raise InputError(
            f"The coordinator's host {host} is {found[0]} here, which no other host can reach. "
            "Give --coordinator the address by which the others reach it, or give --bind that "
            "address or its interface. If all processes are on one host, give --coordinator "
            f"localhost:{port}."
        )
    elif launch.index == 0:
        own = next((address for address in found if not _obstacle(address, 0)), found[0])
    else:
        own = _towards(found, port)
    service = given or own
    if launch.index == 0 and (obstacle := _obstacle(service, port)):
        raise InputError(
            f"The coordinator cannot listen on {_with_port(service, port)}: {obstacle}. Give "
            "--coordinator a free port, and it or --bind an address of process 0's host."
        )
    if obstacle := _obstacle(own, 0):
        raise InputError(
            f"Process {launch.index} cannot listen on {own}: {obstacle}. Give --bind an address "
            "of this host, or the name of an interface that every host has."
        )
    return Addresses(_with_port(host, port), _with_port(service, port), own)


def _resolved(flag: str, host: str, seconds: int = 0) -> list[str]:
    deadline = time.monotonic() + seconds
    while True:
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
            return _best([str(entry[4][0]) for entry in found])
        except (OSError, UnicodeError) as error:
            if isinstance(error, UnicodeError) or time.monotonic() >= deadline:
                raise InputError(
                    f"Cannot find the address of {host!r}: {error}. Check its spelling, or give "
                    f"{flag} an IP address."
                ) from None
        time.sleep(1)


def _best(addresses: list[str]) -> list[str]:
    """The addresses that other hosts can reach, if any, in the same order on every host."""
    parsed = set(map(ip_address, addresses))
    usable = {ip for ip in parsed if not (ip.version == 6 and ip.is_link_local)} or parsed
    usable = {ip for ip in usable if not ip.is_loopback} or usable
    return [str(ip) for ip in sorted(usable, key=lambda ip: (ip.version, int(ip)))]


def _bound(bind: str, coordinator: str) -> str:
    """The address that --bind names. Of several, it is one of the coordinator's family."""
    entries = psutil.net_if_addrs().get(bind, [])
    found = _best([e.address for e in entries if e.family in (socket.AF_INET, socket.AF_INET6)])
    found = found or _resolved("--bind", bind.strip("[]"))
    return min(found, key=lambda ip: (ip != coordinator, _family(ip) != _family(coordinator)))


def _towards(addresses: list[str], port: int) -> str:
    """The local address from which the coordinator is reached. No packet is sent."""
    for address in addresses:
        with (
            contextlib.suppress(OSError),
            socket.socket(_family(address), socket.SOCK_DGRAM) as probe,
        ):
            probe.connect((address, port))
            return probe.getsockname()[0]
    raise InputError(
        f"This host has no route to the coordinator at {addresses[0]}. Give --coordinator an "
        "address on a network that the hosts share."
    )


def _obstacle(address: str, port: int) -> str | None:
    """Why nothing can listen there. JAX would abort the process on finding out."""
    try:
        with socket.socket(_family(address)) as probe:
            # As the coordinator will, so that the last job's closed connections are no obstacle.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name == "posix")
            probe.bind((address, port))
    except OSError as error:
        return error.strerror or str(error)
    return None


def _means_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ip_address(host).is_loopback
    return host.lower() == "localhost"


def _family(address: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def _with_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
