"""Measuring in a new process, so that each case has its own compilations and peak memory."""

import contextlib
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


@contextlib.contextmanager
def checked_out(revision: str) -> Iterator[str]:
    """A folder that holds the package as it was at that commit."""
    command = ["git", "archive", revision, "cocojax"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def results_until(
    deadline: float | None, generator: Callable[..., Iterator[Any]], *arguments: Any
) -> Iterator[Any]:
    """What a generator yields in a new process, which is killed at a time of `time.monotonic`."""
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe(duplex=False)
    process = spawn.Process(target=_send_all, args=(theirs, generator, arguments))
    process.start()
    theirs.close()
    try:
        while ours.poll(deadline and max(deadline - time.monotonic(), 0)):
            yield ours.recv()
        raise TimeoutError("The time ran out.")
    except EOFError:
        process.join()
        if process.exitcode:
            raise ChildProcessError(f"Its process ended with status {process.exitcode}.") from None
    finally:
        process.kill()
        process.join()


def _send_all(pipe: Any, generator: Callable[..., Iterator[Any]], arguments: tuple) -> None:
    for result in generator(*arguments):
        pipe.send(result)


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def seconds_of(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start
