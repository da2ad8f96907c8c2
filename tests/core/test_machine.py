"""The cores and the memory that a process may use."""

from types import SimpleNamespace

import psutil
import pytest

from cocojax.core import machine
from tests.processes import on_linux


def test_the_memory_at_which_a_group_is_throttled_is_a_limit(tmp_path, monkeypatch):
    for name, text in {"own": "0::/", "memory.max": "5000", "memory.high": "3000"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    assert machine.host_memory() == 3000


@on_linux
def test_the_address_space_is_a_limit_less_what_is_mapped_and_unused(monkeypatch):
    used = SimpleNamespace(vms=2**33, rss=2**28)
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (2**33 + 2**28, -1))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    assert machine.host_memory() == 2**29


@pytest.mark.parametrize(
    ("memberships", "files", "expected"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/cpu.max": "250000 100000",
                "slurm/job/step/cpu.max": "max 100000",
                "slurm/memory.max": "5000",
                "slurm/job/memory.max": "3000",
                "slurm/job/step/memory.max": "max",
            },
            (3, 3000),
        ),
        (
            "4:memory:/job/step\n2:cpu,cpuacct:/job\n0::/",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "50000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "2000",
                "memory/job/step/memory.limit_in_bytes": str(2**63),
            },
            (1, 2000),
        ),
        ("0::/not/mounted/here", {"cpu.max": "400000 100000", "memory.max": "7000"}, (4, 7000)),
        (None, {}, (64, 9000)),
    ],
    ids=["version 2", "version 1", "a container", "Windows"],
)
def test_cores_and_memory_keep_to_every_limit(memberships, files, expected, tmp_path, monkeypatch):
    for name, text in (files | ({"own": memberships} if memberships else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "os", SimpleNamespace(cpu_count=lambda: 64))
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=9000))
    assert (machine.available_cores(), machine.host_memory()) == expected
