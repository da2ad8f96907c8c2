"""Nothing hangs and nothing crashes: Ctrl-C, forks, vast ranges, deep files and caps on memory."""

import dataclasses
import os
import pickle
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest

import cocojax as cj
from cocojax.core import errors, machine
from cocojax.engine import interruptible

POLICY, EXPERTS = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
PLAYERS = '\npolicies.p.type = "lyapunov-hedge"\nadversaries.a.type = "paper-experts"\n'
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux's processes.")


def printed_by(code):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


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
        (cj.policies.TemperedHedge(), cj.adversaries.PunishFavourite(), "ordinary"),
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


VAST = {
    "rounds": lambda vast: cj.Record(rounds=vast),
    "seeds": lambda vast: cj.sweep(POLICY, EXPERTS, 9, seeds=vast),
    "beta": lambda vast: cj.sweep(POLICY, EXPERTS, 9, beta=vast),
    "axes": lambda vast: cj.sweep(POLICY, EXPERTS, 9, axes={"c": vast}),
    "rows": lambda vast: cj.sweep(POLICY, EXPERTS, 9, axes={"c": [vast]}),
    "samples": lambda vast: cj.sweep(POLICY, EXPERTS, 9, samples={"c": vast}),
    "horizons": lambda vast: cj.sweep_horizons(POLICY, EXPERTS, vast),
    "domain": lambda vast: cj.domains.Box(vast, vast),
    "parameter": lambda vast: cj.policies.LyapunovHedge(c=vast),
}


@pytest.mark.parametrize("name", VAST)
@pytest.mark.parametrize("stop", [10**12, 10**400], ids=["vast", "beyond a float"])
def test_a_vast_range_is_refused(name, stop):
    with pytest.raises(cj.InputError, match="GB here"):
        VAST[name](range(1, stop))


def test_what_can_be_listed_but_not_played_is_refused(monkeypatch, saved):
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=10**8))
    with pytest.raises(cj.InputError, match="999 horizons"):
        cj.sweep_horizons(POLICY, EXPERTS, range(1, 1000))
    with pytest.raises(cj.InputError, match="combinations"):
        cj.sweep(POLICY, EXPERTS, 9, axes={"c": range(1, 10**5), "period": range(1, 10**5)})
    with pytest.raises(cj.InputError, match="restarts"):
        cj.attack(POLICY, EXPERTS, 9, restarts=10**9)
    with pytest.raises(cj.InputError, match="Recording 1,000,000 rounds"):  # Each expert's costs.
        cj.simulate(POLICY, EXPERTS, 10**6, record=cj.Record(rounds="all"))
    path = saved("horizon = 10_000_000\nrecord.every = 2" + PLAYERS, "study.toml")
    with pytest.raises(cj.InputError, match=r"record\.every"):
        cj.Experiment(path).estimate()


@pytest.mark.parametrize("depth", [40, 50_000])
@pytest.mark.parametrize(
    "nested",
    [
        lambda n: f"beta = {'[' * n}1{']' * n}",
        lambda n: f"axes = {'{c = ' * n}1{'}' * n}",
        lambda n: f"axes{'.c' * n} = 1",
        lambda n: "axes" + " . 'c'.\"d\"" * n + " = 1",
        lambda n: f"[adversaries.b{'.source' * n}]",
    ],
    ids=["lists", "tables", "keys", "quoted keys", "sources"],
)
def test_a_deep_file_is_refused(nested, depth, saved):
    with pytest.raises(cj.InputError, match="deep"):
        cj.Experiment(saved(PLAYERS + nested(depth), "study.toml"))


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


def test_every_error_survives_pickling():
    for kind in vars(errors).values():
        if isinstance(kind, type) and issubclass(kind, Exception):
            error = kind("a.nc", 9, 1) if kind is errors.FormatTooNew else kind("Why.")
            error.add_note("Where.")
            copy = pickle.loads(pickle.dumps(error))
            assert (type(copy), str(copy), copy.__notes__) == (kind, str(error), ["Where."])


def test_configure_keeps_programs_where_the_environment_says(disk_cache, tmp_path, monkeypatch):
    monkeypatch.setenv("COCOJAX_CACHE", os.fspath(tmp_path / "named"))
    cj.configure(cache=True)
    assert jax.config.jax_compilation_cache_dir == str(tmp_path / "named")
    monkeypatch.setenv("COCOJAX_CACHE", "off")
    cj.configure(cache=True)
    assert jax.config.jax_compilation_cache_dir is None
    cj.configure(cache=disk_cache)
    assert jax.config.jax_compilation_cache_dir == str(disk_cache)


@pytest.mark.parametrize("beta", [np.float32(0.7), 0.7, 0.123456789012])
def test_a_policys_own_beta_is_labelled_as_it_was_typed(beta):
    ds = cj.sweep(cj.policies.LyapunovHedge(beta=beta), EXPERTS, 9)
    assert ds.beta.item() == float(str(beta))
    with jax.enable_x64():  # Here a run can tell 0.699999988 from 0.7.
        assert cj.sweep(cj.policies.LyapunovHedge(beta=beta), EXPERTS, 9).beta.item() == float(beta)


def test_float32_values_are_selected_as_they_were_typed():
    values = np.float32([0.7, 0.9])
    ds = cj.sweep(POLICY, EXPERTS, 9, beta=values, axes={"c": values})
    assert ds.ccv.sel(beta=0.7, c=0.9).size == 1
