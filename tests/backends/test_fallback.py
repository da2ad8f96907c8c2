"""Under "auto", any error in the compiler gives one warning and XLA's results."""

import json
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.backends import flat_state
from cocojax.compiler.cpu import machine
from cocojax.compiler.cpu.source import Source
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.tracing import Traced
from cocojax.identity.programs import forget_programs
from cocojax.sweeps.execution import dispatch
from tests.instances import Uniform

POLICY = cj.policies.LyapunovHedge()
STAGES = {
    "tracing": (Traced, "of"),
    "translating": (Program, "of"),
    "emitting": (Source, "of"),
    "LLVM": (machine, "optimised"),
}


@pytest.fixture(autouse=True)
def nothing_compiled(monkeypatch):
    assert machine.obstacle() is None
    monkeypatch.setattr(machine, "_loaded", set())
    monkeypatch.setattr(dispatch, "_left_to_xla", set())
    for clear in forget_programs, flat_state._kernel.cache_clear:
        clear()
    yield
    for clear in forget_programs, flat_state._kernel.cache_clear:
        clear()


@pytest.fixture(params=STAGES)
def broken_compiler(request, monkeypatch):
    def fail(*arguments, **keywords):
        raise AttributeError("a newer jax has no such attribute")

    monkeypatch.setattr(*STAGES[request.param], fail)


def with_one_warning(call, reason="compiler failed with AttributeError"):
    with pytest.warns(cj.RunWarning, match=f"XLA plays in place.*{reason}") as caught:
        result = call()
    assert len(caught) == 1
    return result


@pytest.mark.slow
def test_simulate(broken_compiler):
    """307 rounds are a chunk and a remainder, which are two kernels."""
    out = with_one_warning(lambda: cj.simulate(POLICY, Uniform(), 307))
    assert_allclose(out.cost, cj.simulate(POLICY, Uniform(), 307, kernel="xla").cost, rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_records_that_xla_played(broken_compiler):
    grid = [POLICY, cj.policies.TemperedHedge()], Uniform(), 20, 4
    first = with_one_warning(lambda: cj.sweep(*grid))
    with warnings.catch_warnings(action="ignore", category=cj.RunWarning):
        second = cj.sweep(*grid)
    for results in first, second:
        assert set(json.loads(results.attrs["kernels"]).values()) == {"ordinary"}
        xr.testing.assert_allclose(results, cj.sweep(*grid, kernel="xla"), atol=1e-5)


def test_a_learner(broken_compiler):
    learner = cj.Learner(POLICY, cj.adversaries.expert_problem(3, 9))
    with_one_warning(lambda: [learner.update(np.array([1.0, 0, 1]), np.zeros(3)) for _ in range(5)])
    assert learner.act().argmax() == 1


@pytest.mark.slow
def test_a_process_that_holds_its_limit_of_kernels(monkeypatch):
    monkeypatch.setattr(machine, "MOST_KERNELS", 0)
    out = with_one_warning(lambda: cj.simulate(POLICY, Uniform(), 9), "limit of 0")
    assert_allclose(out.cost, cj.simulate(POLICY, Uniform(), 9, kernel="xla").cost, rtol=1e-6)


def test_a_users_own_error_is_raised_with_no_warning():
    class Broken(cj.policies.LyapunovHedge):
        def update(self, state, f, g):
            raise KeyError("my own mistake")

    with pytest.raises(KeyError, match="my own mistake"):
        cj.simulate(cj.core.pytree.pytree_dataclass(Broken)(), Uniform(), 9)


def test_ordinary_is_another_name_for_xla(compilations):
    expected = cj.simulate(POLICY, Uniform(), 9, kernel="xla").cost
    compilations.clear()
    assert float(cj.simulate(POLICY, Uniform(), 9, kernel="ordinary").cost) == float(expected)
    assert not compilations
