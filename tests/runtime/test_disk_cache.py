"""Compiled programs on disk: they are used, and they never change a result."""

import os
import stat

import jax
import numpy as np
import pytest
import xarray as xr

import cocojax as cj
from cocojax.cli.main import main
from cocojax.functions import Affine
from cocojax.runtime import disk_cache as ours
from cocojax.sweeps.execution.programs import programs
from tests.instances import PenalisedOGD

pytestmark = pytest.mark.usefixtures("late_configure")

LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"


@pytest.fixture
def folder(disk_cache):
    jax.config.update(LEAST_TIME, 0)  # So that nothing rests on the machine's speed.
    yield disk_cache
    jax.config.update(LEAST_TIME, 1)


@pytest.fixture
def misses():
    """A list that gains an entry whenever JAX has had to compile a program that it then stores."""
    events = []

    def listen(event, **details):
        if event == "/jax/compilation_cache/cache_misses":
            events.append(event)

    jax.monitoring.register_event_listener(listen)
    yield events
    jax.monitoring.unregister_event_listener(listen)


def swept(horizon=20):
    """As in a new process, which has no programs in its memory."""
    programs.cache_clear()
    return cj.sweep(cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts(), horizon, seeds=2)


def entries(folder):
    return set(folder.glob("*tiles*-cache"))


def test_a_program_is_compiled_once(folder, misses):
    first = swept()
    assert misses
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    misses.clear()
    xr.testing.assert_identical(swept(), first)
    assert not misses


def test_programs_that_differ_only_in_a_large_constant(folder):
    for top in (1.0, 2.0):
        box = cj.domains.Box(np.zeros(300), np.full(300, top))
        adversary = cj.adversaries.Replay(box, Affine(np.ones((4, 300))), Affine(np.zeros(300)))
        ds = cj.sweep(PenalisedOGD(0.0), adversary, comparator=False)
        assert ds.cost.item() == 4 * 300 * top / 2


@pytest.mark.slow
def test_a_damaged_entry_costs_one_compilation(folder, misses):
    first, (entry,) = swept(), entries(folder)
    whole, used = entry.read_bytes(), folder / entry.name.replace("-cache", "-atime")
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    # As after a kill, after a power cut, and after another program's write.
    for damaged, also in ((whole[:middle], used.unlink), (b"", used.touch), (flipped, used.touch)):
        entry.write_bytes(damaged)
        also()
        misses.clear()
        xr.testing.assert_identical(swept(), first)
        xr.testing.assert_identical(swept(), first)
        assert len(misses) == 1


@pytest.mark.slow
def test_the_entry_used_longest_ago_makes_room(folder, monkeypatch):
    (notes := folder / "notes.txt").write_text("Not ours.")
    swept(20)
    (oldest,) = entries(folder)
    swept(21)
    (unused,) = entries(folder) - {oldest}
    monkeypatch.setattr(ours, "MOST_BYTES", int(2.5 * oldest.stat().st_size))
    cj.configure(cache=folder)
    swept(20), swept(22)
    assert [path.exists() for path in (notes, oldest, unused)] == [True, True, False]


def test_a_folder_that_has_gone_is_made_again(folder):
    (folder / ".checked").rmdir()
    folder.rmdir()
    swept()
    assert entries(folder)
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_turning_it_off_gives_back_jaxs_settings(tmp_path):
    before = dict(jax.config.values)
    cj.configure(cache=tmp_path / "programs")
    assert jax.config.values != before
    cj.configure(cache=False)
    assert jax.config.values == before


@pytest.mark.parametrize("ours_came_first", [False, True])
def test_a_cache_that_the_user_has_set_up_is_left_as_it_is(ours_came_first, tmp_path):
    before = dict(jax.config.values)
    cj.configure(cache=ours_came_first and tmp_path / "ours")
    jax.config.update("jax_compilation_cache_dir", theirs := str(tmp_path / "theirs"))
    try:
        for setting in (tmp_path / "ours", True, False):
            cj.configure(cache=setting)
            assert jax.config.values == before | {"jax_compilation_cache_dir": theirs}
    finally:
        jax.config.update("jax_compilation_cache_dir", None)


@pytest.mark.skipif(os.name != "posix", reason="It has other permissions.")
def test_a_folder_that_others_can_open_is_refused(folder, monkeypatch, capsys):
    folder.chmod(0o770)
    with pytest.raises(cj.InputError, match="chmod 700"):
        cj.configure(cache=folder)
    monkeypatch.setenv("COCOJAX_CACHE", str(folder))
    assert main(["list"]) == 0
    assert "chmod 700" in capsys.readouterr().err
    assert jax.config.jax_compilation_cache_dir is None


@pytest.mark.parametrize("setting", ["", 3, __file__])
def test_what_is_no_folder_is_refused(setting):
    with pytest.raises(cj.InputError, match="folder"):
        cj.configure(cache=setting)


def test_the_command_keeps_programs_unless_told_not_to(folder, monkeypatch):
    monkeypatch.setattr("platformdirs.user_cache_path", folder.with_name)
    monkeypatch.delenv("COCOJAX_CACHE")
    main(["list"])
    assert jax.config.jax_compilation_cache_dir == str(folder.with_name("cocojax"))
    monkeypatch.setenv("COCOJAX_CACHE", "OFF")
    main(["list"])
    assert jax.config.jax_compilation_cache_dir is None


def test_configure_keeps_programs_where_the_environment_says(disk_cache, tmp_path, monkeypatch):
    monkeypatch.setenv("COCOJAX_CACHE", os.fspath(tmp_path / "named"))
    cj.configure(cache=True)
    assert jax.config.jax_compilation_cache_dir == str(tmp_path / "named")
    monkeypatch.setenv("COCOJAX_CACHE", "off")
    cj.configure(cache=True)
    assert jax.config.jax_compilation_cache_dir is None
    cj.configure(cache=disk_cache)
    assert jax.config.jax_compilation_cache_dir == str(disk_cache)
