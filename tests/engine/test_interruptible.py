"""A long run is played in segments, so that Ctrl-C can stop it."""

import dataclasses
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cocojax as cj
from cocojax.engine import interruptible
from tests.processes import on_linux, printed_by

POLICY, EXPERTS = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()


@pytest.fixture
def segments(monkeypatch):
    """A list that gains the chunks of each segment."""
    spans, advance = [], interruptible._advance

    def noting(game, run, first, last):
        spans.append(range(first, last))
        return advance(game, run, first, last)

    monkeypatch.setattr(interruptible, "_advance", noting)
    return spans


@pytest.fixture
def all_long(monkeypatch):
    monkeypatch.setattr(interruptible, "_is_long", lambda game, work: True)


@pytest.mark.parametrize(
    ("policy", "adversary", "kernel"),
    [
        (POLICY, EXPERTS, "auto"),
        (cj.policies.TemperedHedge(), cj.adversaries.PunishFavourite(), "xla"),
        (cj.policies.SmoothOGD(), cj.adversaries.PlantedSmooth(), "auto"),
    ],
)
def test_segments_give_the_same_bits(policy, adversary, kernel, segments, compilations, request):
    record = cj.Record(rounds=[1, 700, 5003], actions=True, state=True)
    whole = cj.simulate(policy, adversary, 5003, record=record, kernel=kernel)
    assert not segments
    request.getfixturevalue("all_long")
    compilations.clear()
    parts = cj.simulate(policy, adversary, 5003, record=record, kernel=kernel)
    assert len(segments) > 1
    assert [each["fun_name"] for each in compilations].count("jit(advance)") == 1
    jax.tree.map(np.testing.assert_array_equal, whole, parts)


def test_a_traced_run_is_played_whole(segments, all_long):
    def ccv(beta, key=None):
        return cj.simulate(cj.policies.LyapunovHedge(beta=beta), EXPERTS, 600, key).ccv

    key = jax.random.key(0)
    assert np.isfinite(jax.grad(ccv)(0.8))
    assert np.isfinite(jax.jit(lambda: ccv(0.8, key))())
    assert not segments


@pytest.mark.parametrize(("trips", "is_long"), [(1, False), (10**6, True)])
def test_a_few_slow_rounds_are_a_long_run(trips, is_long, monkeypatch):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Slow:
        def problem(self, horizon):
            return cj.adversaries.expert_problem(20, horizon)

        def draw(self, key, index):
            costs = jax.random.uniform(key, (20,))
            costs = jax.lax.fori_loop(0, trips, lambda _, x: jnp.sin(x), costs)
            return cj.adversaries.expert_round(costs, jnp.zeros(20))

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(interruptible, "_advance", interrupt)
    monkeypatch.setattr(sys.modules["cocojax.engine.simulate"], "_play", lambda *_: sys.exit())
    with pytest.raises(KeyboardInterrupt if is_long else SystemExit):
        cj.simulate(POLICY, Slow(), 2000)


@on_linux
@pytest.mark.slow
def test_after_ctrl_c_the_process_plays_again_and_exits():
    code = """
import os, signal, threading
import cocojax as cj
from cocojax.engine import interruptible
signal.signal(signal.SIGINT, signal.default_int_handler)
advance, timer = interruptible._advance, threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
def timed(game, run, first, last):
    if first == 1:
        timer.start()
    return advance(game, run, first, last)
interruptible._advance = timed
players = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts(experts=2000)
try:
    cj.simulate(*players, 2 * 10**9)
except KeyboardInterrupt:
    print(int(cj.simulate(*players, 10).status))
"""
    assert printed_by(code) == ["0"]
