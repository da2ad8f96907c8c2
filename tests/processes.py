"""Python, or `cocojax sweep`, as a process of its own."""

import contextlib
import ipaddress
import os
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest

_PATIENCE_SECONDS = 240
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux's processes.")


def printed_by(code):
    """The words that a new Python prints when it runs that code."""
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


@contextlib.contextmanager
def sweeping(*arguments, **variables):
    # A proxy would carry the processes' traffic off this machine.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-m", "cocojax", "sweep", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, env=environment | variables, **pipes)
    signal.signal(signal.SIGINT, before)
    with process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, *processes):
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        for process in processes:
            assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def finished(process):
    """Its status, output and errors."""
    streams = process.communicate(timeout=_PATIENCE_SECONDS)
    return process.returncode, *streams


def free_port(address="127.0.0.1"):
    with socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as probe:
        probe.bind((address, 0))
        return probe.getsockname()[1]


def listening(process):
    """The address of each socket that it listens on, in order."""
    sockets = psutil.Process(process.pid).net_connections()
    found = [ipaddress.ip_address(s.laddr.ip) for s in sockets if s.status == "LISTEN"]
    return sorted(str(getattr(ip, "ipv4_mapped", None) or ip) for ip in found)


def pieces(folder, kind="done"):
    """Each piece's identity on the disk, which writing it again would change."""
    found = {}
    for path in folder.glob(f"pieces/{kind}-*.npz"):
        with contextlib.suppress(FileNotFoundError):
            found[path.name] = (path.stat().st_ino, path.stat().st_mtime_ns)
    return found


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
