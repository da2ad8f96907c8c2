import dataclasses
import gc
import itertools
import os
import warnings
from fnmatch import fnmatchcase
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

import cocojax as cj
from cocojax.identity import programs
from cocojax.sweeps.store.journal import Journal
from cocojax.sweeps.store.pieces import PieceFiles
from tests import emulated_gpu

os.environ["COCOJAX_CACHE"] = "off"
jax.config.update("jax_numpy_rank_promotion", "raise")
# Walking pytest's deep stack for each operation, and its large heap for cycles, slows tracing.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 50, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")
_tests = itertools.count()


def pytest_addoption(parser):
    parser.addoption("--thorough", action="store_true", help="run every case of a sampled test")
    parser.addoption(
        "--four-devices", action="store_true", help="run only the tests marked four_devices"
    )
    parser.addoption(
        "--gpu", action="store_true", help="run test_on_gpu.py on a GPU, and not on its emulation"
    )


def pytest_configure(config):
    """The other tests have one device, as a user does. JAX fixes the count for a whole process."""
    if config.getoption("--four-devices"):
        jax.config.update("jax_num_cpu_devices", 4)
        config.option.markexpr = f"four_devices and ({config.option.markexpr or 'four_devices'})"


def pytest_runtest_setup(item):
    if item.get_closest_marker("four_devices") and not item.config.getoption("--four-devices"):
        pytest.skip("It runs with --four-devices.")


def pytest_make_parametrize_id(val):
    """Name a case after its policy, adversary or domain, and not after its position."""
    return type(val).__name__ if dataclasses.is_dataclass(type(val)) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """A test that is marked `sampled` runs only the cases that it names, without --thorough."""
    unused, left_out = {}, []
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            item.add_marker(pytest.mark.slow)
        if sampled := item.get_closest_marker("sampled"):
            found = {name for name in sampled.args if fnmatchcase(item.callspec.id, name)}
            test = item.nodeid.partition("[")[0]
            unused[test] = unused.get(test, set(sampled.args)) - found
            left_out += [] if found else [item]
    if any("[" in argument for argument in config.args):
        return  # A case that is asked for by name is run.
    if stale := {test: names for test, names in unused.items() if names}:
        raise pytest.UsageError(f"`sampled` names cases that do not exist: {stale}")
    if not config.getoption("--thorough"):
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]


@pytest.fixture(autouse=True)
def room_to_compile():
    """Drop cached programs at about 3 GB. XLA would crash at Linux's limit of 65,530 maps."""
    maps = Path("/proc/self/maps")
    if next(_tests) % 5 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > 10_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def no_emulated_launch_fails():
    yield
    assert not emulated_gpu.failures()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def late_configure():
    """`configure` may be called, though JAX has started and so keeps its one device."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"cocojax.configure\(\) came after", RuntimeWarning)
        yield


@pytest.fixture
def disk_cache(tmp_path, late_configure):
    cj.configure(cache=tmp_path / "programs")
    yield tmp_path / "programs"
    cj.configure(cache=False)


@pytest.fixture
def kept_pieces(monkeypatch):
    """A finished folder keeps its pieces, as after a kill just before they are deleted."""
    monkeypatch.setattr(PieceFiles, "delete", lambda files, but=(): None)


@pytest.fixture
def played(monkeypatch):
    """A list that gains each run as it is finished in this process."""
    runs, finish = [], Journal.finish

    def counting(journal, piece):
        runs.extend(piece.runs.tolist())
        finish(journal, piece)

    monkeypatch.setattr(Journal, "finish", counting)
    return runs


@pytest.fixture
def interrupted_pauses(monkeypatch):
    """The header of each pause of a long run. Ctrl-C follows the second."""
    headers, pause = [], Journal.pause

    def pause_and_stop(journal, runs, header, arrays):
        pause(journal, runs, header, arrays)
        headers.append(header)
        if len(headers) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "pause", pause_and_stop)
    return headers


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles, on any thread."""
    if programs._programs > programs.MOST_PROGRAMS // 2:  # Or they could be dropped in mid-test.
        programs.forget_programs()
    events = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
