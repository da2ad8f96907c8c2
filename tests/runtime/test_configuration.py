"""Process-wide effects, each in a process of its own."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.core.machine import available_cores


def python(code, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-c", f"import os, sys, jax, cocojax as cj\n{code}"]
    return subprocess.run(
        command, env=environment | variables, capture_output=True, text=True, check=True
    )


def test_importing_changes_and_starts_nothing():
    python(
        "assert 'matplotlib' not in sys.modules and 'XLA_FLAGS' not in os.environ\n"
        "assert not jax.config.jax_enable_x64 and jax.config.jax_compilation_cache_dir is None\n"
        "jax.config.update('jax_num_cpu_devices', 3)  # Refused once a backend has started.\n"
        "assert len(jax.devices('cpu')) == 3"
    )


@pytest.mark.parametrize(
    ("flags", "devices"), [("", available_cores()), ("--xla_force_host_platform_device_count=3", 3)]
)
@pytest.mark.slow
def test_configure_keeps_the_users_flags_and_can_be_repeated(flags, devices):
    result = python(
        "cj.configure(); count = len(jax.devices('cpu')); cj.configure()\n"
        "print(count, os.environ['XLA_FLAGS'])",
        XLA_FLAGS=flags,
    )
    assert result.stdout == f"{devices} {flags}\n"
    assert "configure" not in result.stderr


def test_a_late_configure_warns_and_changes_nothing():
    result = python("jax.devices(); cj.configure(); assert len(jax.devices()) == 1")
    assert "came after JAX started" in result.stderr


@pytest.mark.slow
def test_a_sweep_without_configure_gives_the_same():
    printed = python(
        "players = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()\n"
        "print(*cj.sweep(*players, 99, 5, [i / 63 for i in range(64)]).ccv.values.ravel())"
    ).stdout
    players = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
    here = cj.sweep(*players, 99, 5, np.linspace(0, 1, 64)).ccv.values.ravel()
    assert_allclose(np.array(printed.split(), float), here, rtol=1e-5)
