"""Choosing a kernel on a CPU, as a user does. tests/compiler tests the compiler itself."""

import inspect
import json
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import PaperExperts, PlantedSmooth
from cocojax.backends.fused import Fused
from cocojax.cli.main import main
from cocojax.compiler.cpu import ffi, machine
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.rules import special
from cocojax.compiler.graph.translation import RULES
from cocojax.policies import CoverHedge, LyapunovHedge
from cocojax.sweeps.execution import block
from tests.instances import random_table

TABLE = random_table(30, 5)
KERNELS = ("fused", "xla")


@jax.tree_util.register_static
class Softmax:
    def init(self, problem):
        return jnp.zeros(problem.domain.center.shape)

    def act(self, losses):
        return jax.nn.softmax(-losses)

    def update(self, losses, f, g):
        return losses + f.a + g.a


@jax.tree_util.register_static
class Smoothing(Softmax):
    def update(self, losses, f, g):
        return losses + jnp.convolve(f.a, g.a, "same")


@jax.tree_util.register_static
class Multiplying(Softmax):
    def update(self, losses, f, g):
        square = jnp.resize(f.a, (64, 64))
        return losses + (square @ square)[0, : losses.size]


def kernels(results):
    return json.loads(results.attrs["kernels"])


@pytest.mark.slow
def test_auto_fuses_what_it_can_play_faster_and_the_dataset_says_so():
    grid = [Softmax(), Smoothing(), Multiplying()], TABLE
    results, expected = (cj.sweep(*grid, kernel=kernel) for kernel in ("auto", "xla"))
    assert kernels(results) == {
        "Softmax": "fused",
        "Smoothing": "ordinary",
        "Multiplying": "ordinary",
    }
    assert set(kernels(expected).values()) == {"ordinary"}
    xr.testing.assert_allclose(results, expected, atol=1e-5)
    insisted = cj.simulate(Multiplying(), TABLE, kernel="fused")
    assert_allclose(insisted.cost, expected.cost.sel(policy="Multiplying").item(), rtol=1e-5)


@pytest.mark.parametrize("play", [cj.simulate, cj.sweep, cj.compare])
def test_fused_names_the_operation_that_it_lacks_and_the_users_line(play):
    line = inspect.getsourcelines(Smoothing.update)[1] + 1
    jnp.convolve(
        jnp.ones(5), jnp.ones(5), "same"
    )  # JAX now has a trace of it that comes from another line.
    with pytest.raises(cj.InputError, match=rf"conv\w+, at .*test_fused_on_cpu.py:{line}\b.*xla"):
        play(Smoothing(), TABLE, kernel="fused")


def test_so_it_does_a_split_and_a_misspelt_name():
    with pytest.raises(cj.InputError, match="split over devices"):
        cj.simulate(CoverHedge(points=8, split=True), PlantedSmooth(1), 9, kernel="fused")
    with pytest.raises(cj.InputError, match=r"no kernel 'fuse'.*fused"):
        cj.simulate(LyapunovHedge(), TABLE, kernel="fuse")


@pytest.mark.parametrize("reason", ["llvmlite does not load", "calls foreign code"])
def test_auto_does_without_llvm(reason, monkeypatch):
    def fail():
        raise OSError("no such library")

    if "llvm" in reason:
        monkeypatch.setattr(machine, "host", fail)
    else:
        monkeypatch.setattr(ffi, "known_version", lambda: None)
    monkeypatch.setattr(machine, "obstacle", machine.obstacle.__wrapped__)
    assert kernels(cj.sweep(LyapunovHedge(), TABLE)) == {"LyapunovHedge": "ordinary"}
    with pytest.raises(cj.InputError, match=reason):
        cj.sweep(LyapunovHedge(), TABLE, kernel="fused")


def ccv(kernel):
    return lambda beta: cj.simulate(LyapunovHedge(beta, c=1), TABLE, kernel=kernel).ccv


def test_it_plays_under_jit_and_vmap_but_is_left_out_of_an_export():
    batched = jax.jit(jax.vmap(ccv("auto")))
    assert "cocojax_" in batched.lower(jnp.ones(5)).as_text().partition("custom_call @")[2]
    assert "custom_call @cocojax" not in jax.export.export(batched)(jnp.ones(5)).mlir_module()


@pytest.mark.slow
@pytest.mark.four_devices
def test_it_composes_with_every_transformation(x64):
    mesh, split = Mesh(np.array(jax.devices()[:2]), ("runs",)), PartitionSpec("runs")
    betas = np.linspace(0.5, 1, 10)

    def transformed(f):
        return [
            jax.vmap(jax.vmap(f))(betas.reshape(2, 5)),
            jax.shard_map(jax.vmap(f), mesh=mesh, in_specs=split, out_specs=split)(betas),
            jax.jit(jax.vmap(f))(jax.device_put(betas, NamedSharding(mesh, split))),
            jax.grad(lambda betas: jax.jit(jax.vmap(f))(betas).sum())(betas),
            jax.jvp(f, (0.7,), (1.0,)),
            jax.hessian(f)(0.7),
        ]

    ours, expected = (jax.device_get(transformed(ccv(kernel))) for kernel in KERNELS)
    chex.assert_trees_all_close(ours, expected, rtol=1e-10)


@pytest.mark.parametrize("runs", [3, 5, 70])
@pytest.mark.slow
def test_any_number_of_runs_with_a_short_last_chunk(runs, x64):
    grid = LyapunovHedge(c=1), PaperExperts(experts=13), 307, runs, [0.6, 1]
    record = cj.Record(rounds=[1, 256, 307], actions=True, samples=True)
    ours, expected = (cj.sweep(*grid, record=record, kernel=kernel) for kernel in KERNELS)
    xr.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("policy", [CoverHedge, cj.policies.TemperedCoverHedge])
@pytest.mark.slow
def test_a_cover_that_the_cores_share(policy, x64):
    players = policy(points=263**2), PlantedSmooth(2), 9
    options = {"comparator": False, "rescale": True, "record": cj.Record(actions=True)}
    ours, expected = (cj.simulate(*players, kernel=kernel, **options) for kernel in KERNELS)
    assert_allclose(ours.actions, expected.actions, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("order", [KERNELS, KERNELS[::-1]], ids=" then ".join)
@pytest.mark.slow
def test_either_kernel_goes_on_from_where_the_other_paused(
    order, tmp_path, monkeypatch, x64, interrupted_pauses
):
    """The fused kernel would choose longer chunks for so long a run."""
    monkeypatch.setattr(block, "_SEGMENT_UPDATES", 2**22)
    grid = LyapunovHedge(), PaperExperts(), 2**16
    with pytest.raises(KeyboardInterrupt):
        cj.sweep(*grid, out=tmp_path, kernel=order[0])
    resumed = cj.sweep(*grid, out=tmp_path, kernel=order[1])
    rounds = [header["chunks"] * header["layout"]["chunk"] for header in interrupted_pauses]
    assert rounds == [2**14, 2**15, 3 * 2**14]
    xr.testing.assert_allclose(resumed, cj.sweep(*grid), rtol=1e-9)


@pytest.mark.slow
def test_a_file_or_a_flag_chooses_the_kernel_and_a_folder_remembers_each(
    saved, tmp_path, kept_pieces
):
    players = "".join(
        f'policies.{name}.type = "{name}-hedge"\n' for name in ("lyapunov", "tempered")
    )
    text = f'horizon = 20\n{players}adversaries.a.type = "paper-experts"'
    file, out = saved(f'kernel = "fused"\n{text}', "study.toml"), tmp_path / "out"
    expected = cj.Experiment(file).run(out)
    assert set(kernels(expected).values()) == {"fused"}
    for lost in (out / "result.nc", min((out / "pieces").iterdir())):
        lost.unlink()
    assert main(["sweep", str(file), "--out", str(out), "--kernel", "ordinary"]) == 0
    assert set(kernels(cj.load(out)).values()) == {"fused", "ordinary"}
    xr.testing.assert_allclose(cj.load(out), expected, atol=1e-5)
    with pytest.raises(cj.InputError, match="no kernel 3"):
        cj.Experiment(saved(f"kernel = 3\n{text}", "study.toml"))


@pytest.mark.slow
def test_conformance_would_see_a_kernel_that_plays_otherwise(monkeypatch):
    cj.check_conformance(Smoothing(), TABLE, 5)
    monkeypatch.setitem(RULES, "exp", lambda x: special.exp(x * 2))
    with pytest.raises(cj.ConformanceError, match="in a loop and in the fused kernel"):
        cj.check_conformance(Softmax(), TABLE, 5)


def test_a_state_that_changes_its_type_is_left_to_the_plain_scan():
    with pytest.raises(Declined, match="shapes or dtypes change"):
        Fused().scan(lambda _, c, x: (c + x, ()), (), jnp.int32(0), jnp.ones(3))


@pytest.mark.slow
def test_importing_leaves_the_slow_libraries_until_they_are_needed():
    slow = "{'xarray', 'pandas', 'optax', 'scipy', 'llvmlite', 'matplotlib'}"
    program = f"import sys, cocojax; print({slow} & sys.modules.keys(), 'sweep' in dir(cocojax))"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert printed.stdout == "set() True\n"
