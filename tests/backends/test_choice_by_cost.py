"""What the default leaves to XLA because XLA is faster, and how it lays out what it keeps."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import cocojax as cj
from cocojax.compiler.cpu.target import _lanes
from cocojax.compiler.scan.tracing import Traced
from cocojax.policies import LyapunovHedge
from tests.backends.test_backends import backend_for
from tests.backends.test_fused_on_cpu import Softmax

EXPERTS = cj.adversaries.PaperExperts()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    table: Any

    def problem(self, horizon):
        return cj.adversaries.expert_problem(20, horizon)

    def draw(self, key, index):
        return cj.adversaries.expert_round(self.scaled()[index], jnp.zeros(20))

    def scaled(self):
        return self.table


@jax.tree_util.register_dataclass
class ScaledRows(Rows):
    def scaled(self):
        return self.table / self.table.max()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FixedNetwork(Softmax):
    weights: Any

    def update(self, losses, f, g):
        return losses + jnp.tanh(self.weights @ jnp.resize(f.a, len(self.weights)))[:20]


@pytest.mark.parametrize(
    ("kind", "rows", "in_rounds"),
    [(Rows, 50_000, True), (ScaledRows, 50_000, False), (ScaledRows, 100, True)],
)
def test_xla_makes_a_draw_that_works_on_the_whole_of_a_large_table(kind, rows, in_rounds):
    backend = backend_for(LyapunovHedge(), kind(np.ones((rows, 20))))
    assert (backend.kernel, backend.draws_in_rounds) == ("fused", in_rounds)


@pytest.mark.parametrize(
    ("width", "runs", "kernel"), [(512, 1, "fused"), (512, 64, "ordinary"), (64, 64, "fused")]
)
def test_xla_multiplies_a_large_matrix_with_many_runs(width, runs, kernel):
    policy = FixedNetwork(np.ones((width, width)))
    assert backend_for(policy, EXPERTS, runs=runs, streams=runs).kernel == kernel


def test_runs_with_a_long_array_share_vectors_only_if_they_take_it_an_entry_at_a_time():
    def lanes(update):
        traced = Traced.of(lambda _, x, row: (update(x + row), ()), (), jnp.ones(1000), jnp.ones(3))
        return _lanes(traced.step, runs=64)[0]

    assert lanes(jnp.sqrt) == 1
    assert lanes(lambda x: lax.fori_loop(1, 1000, lambda j, x: x.at[j].min(x[j - 1]), x)) == 64
