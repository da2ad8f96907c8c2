"""A process that is forked after JAX has started raises an error, and does not hang."""

import pytest

from tests.processes import on_linux, printed_by

FORKING = """
import os, signal, warnings
warnings.simplefilter("ignore")
def forked(call):
    if os.fork():
        return print("", os.wait()[1], flush=True)
    signal.alarm(100)
    try:
        call()
        print("played", flush=True)
    except RuntimeError as error:
        print("spawn" if "spawn" in str(error) else "other", flush=True)
    os._exit(0)
"""


@on_linux
@pytest.mark.slow
def test_a_fork_plays_before_jax_has_started_and_is_refused_after():
    code = """
import cocojax as cj
cj.configure()
P, A = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
calls = [
    lambda f=cj.simulate: f(P, A, 9),
    lambda f=cj.sweep: f(P, A, 9),
    lambda f=cj.sweep_horizons: f(P, A, [8, 9]),
    lambda f=cj.compare: f(P, A, 9),
    lambda f=cj.Learner: f(P, A.problem(9)),
    lambda f=cj.attack: f(P, A, 9),
    lambda f=cj.tune: f(P, A, 9),
    lambda f=cj.choose_beta: f(P, A, 100, 9),
    lambda f=cj.check_conformance: f(P, A),
    lambda f=cj.rivals: f(A, 9),
    lambda: cj.adversaries.PlantedSmooth().problem(9),
]
forked(calls[0])
cj.simulate(P, A, 8)
for call in calls:
    forked(call)
"""
    assert printed_by(FORKING + code) == ["played", "0", *["spawn", "0"] * 11]


@on_linux
@pytest.mark.slow
def test_a_fork_is_refused_that_imports_cocojax_for_itself():
    code = """
import jax
jax.numpy.ones(3).block_until_ready()
def play():
    import cocojax as cj
    cj.simulate(cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts(), 9)
forked(play)
"""
    assert printed_by(FORKING + code) == ["spawn", "0"]
