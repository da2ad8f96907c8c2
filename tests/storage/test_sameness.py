"""Stored runs are never mixed with runs made under other settings of JAX."""

import contextlib
import json
import re
from pathlib import Path

import jax
import pytest

import cocojax as cj
from cocojax.storage.sameness import DETAILS, NUMERIC_SETTINGS, identity

OTHER_VALUES = {"jax_default_prng_impl": "rbg", "jax_random_normal_mode": "high"}
OTHER_VALUES |= {"jax_random_seed_offset": 1}
# These choose how a key is represented or checked, or a faster way to the same bits.
HARMLESS = {"jax_legacy_prng_key", "jax_enable_custom_prng", "jax_threefry_gpu_kernel_lowering"}
# Its default differs between supported versions of JAX, and a user's trace shows its value.
HARMLESS |= {"jax_softmax_custom_jvp"}


@contextlib.contextmanager
def changed(name):
    if name not in jax.config.values:
        pytest.skip("This version of JAX lacks the setting.")
    before = jax.config.values[name]
    jax.config.update(name, OTHER_VALUES.get(name, not before))
    try:
        yield
    finally:
        jax.config.update(name, before)


def sweep(out):
    table = cj.adversaries.Table([[0.2, 0.6]], [[1.0, 0.0]])
    return cj.sweep(cj.policies.LyapunovHedge(), table, out=out)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    learner = cj.Learner(cj.policies.LyapunovHedge(), cj.adversaries.expert_problem(2, 4))
    learner.save(folder / "state.npz")
    sweep(folder / "out")
    return folder, learner


@pytest.mark.parametrize("name", NUMERIC_SETTINGS)
def test_another_setting_is_refused_by_name(name, stored):
    folder, learner = stored
    with changed(name), pytest.raises(cj.InputError, match=f"{name} differs"):
        learner.restore(folder / "state.npz")
    named = "generator" if name == "jax_default_prng_impl" else name
    with changed(name), pytest.raises(cj.InputError, match=f"{named} has changed"):
        sweep(folder / "out")


def test_a_setting_that_was_stored_must_be_used_again(tmp_path):
    with changed("jax_random_normal_mode"):
        assert sweep(tmp_path).identical(sweep(tmp_path))
    with pytest.raises(cj.InputError, match="jax_random_normal_mode has changed"):
        sweep(tmp_path)


def test_a_learner_keeps_the_settings_that_it_was_made_under(tmp_path):
    players = cj.policies.LyapunovHedge(), cj.adversaries.expert_problem(2, 4)
    with changed("jax_threefry_partitionable"):
        learner = cj.Learner(*players)
    learner.save(path := tmp_path / "state.npz")
    with pytest.raises(cj.InputError, match="jax_threefry_partitionable differs"):
        cj.Learner(*players).restore(path)
    with changed("jax_threefry_partitionable"):
        cj.Learner(*players).restore(path)


def test_the_defaults_are_described_as_they_were():
    released = Path(__file__).parents[1] / "fixtures/b113495/folder/experiment.json"
    assert identity({})[DETAILS] == json.loads(released.read_text())["experiment"][DETAILS] == {}


def test_no_setting_of_draws_or_special_functions_is_overlooked():
    words = "random|prng|threefry|gumbel|accurate|logistic|tanh|softmax|subnormal"
    found = {name for name in jax.config.values if re.search(words, name)}
    assert not found - NUMERIC_SETTINGS.keys() - HARMLESS
