"""A process keeps a bounded number of compiled programs."""

import gc

import jax
import pytest

import cocojax as cj
from cocojax.identity import programs
from tests.instances import Uniform

POLICY = cj.policies.LyapunovHedge()


def live_programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


@pytest.mark.parametrize("adversary", [cj.adversaries.PaperExperts(), Uniform()])
@pytest.mark.parametrize("play", [cj.simulate, cj.sweep])
@pytest.mark.slow
@pytest.mark.sampled("simulate-Uniform", "sweep-PaperExperts")
def test_new_horizons_do_not_pile_up_programs(play, adversary, monkeypatch, compilations):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    users_own = jax.jit(lambda x: x + 1)
    users_own(1.0)
    first = play(POLICY, adversary, 30).cost.item()
    before = live_programs()
    for horizon in range(31, 36):
        play(POLICY, adversary, horizon)
    assert live_programs() <= before + 2
    assert play(POLICY, adversary, 30).cost.item() == first
    compilations.clear()
    users_own(1.0)
    assert not compilations
