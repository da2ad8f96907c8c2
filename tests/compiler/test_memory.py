"""Where a CPU's kernel keeps its arrays: what it writes in place, and what it must copy first."""

import math
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from cocojax.backends.fused import Fused
from cocojax.backends.xla import Xla
from cocojax.compiler.cpu.plan import max_threads
from cocojax.compiler.graph.passes import Repeat, passes_in
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.tracing import Traced

ROWS, RUNS = 300, 5
INDICES = np.array([7, 299, 0, 300, 7, -1, 150], np.int32)


def ring_buffer(x, total, i):
    return x.at[i].set(total), total + 1 - x[i]


def sum_after_writing(x, total, i):
    x = x.at[i].add(total).at[i // 2, 1].subtract(1)
    return x, x[:4].sum(0) % 7


def row_from_itself(x, total, i):
    return lax.dynamic_update_slice(x, x[1:3], (i, 0)), total


def several_rows(x, total, i):
    return x.at[jnp.stack([i, 3, i])].add(total), total


def writes_in_a_loop(x, total, i):
    return lax.fori_loop(1, 9, lambda j, x: x.at[i + j].min(x[i + j - 1] - 1), x), total


def branch_that_reads(x, total, i):
    def slowly():
        return lax.fori_loop(0, 2, lambda j, total: total + x.T[:, i + j], total)

    return x.at[0].add(1), lax.cond(i % 2 == 0, slowly, lambda: total - 1)


def branch_that_writes(x, total, i):
    return lax.cond(
        i % 2 == 0, lambda: x.at[i].set(total).at[0].add(1).at[1].mul(2), lambda: x
    ), total


def branches_that_all_write(x, total, i):
    writes = [lambda: x.at[i].set(total), lambda: x.at[i // 2].add(1), lambda: x.at[0].max(x[i])]
    return lax.switch(i % 3, writes), total


def branch_that_gives_a_key(x, total, i):
    key = jax.random.key(i)
    keys = [
        partial(lax.fori_loop, 0, n, lambda j, k: jax.random.fold_in(k, j), key) for n in (2, 3)
    ]
    return x, total + jax.random.randint(lax.cond(i > 9, *keys), 3, 0, 9)


def old_and_new(x, total, i):
    new = x.at[i].set(total)
    return new, x[new[i, 0].astype(int) + 6] + x[i] + 1


def two_futures(x, total, i):
    one, other = x.at[i].add(1), x.at[i].add(2)
    return one, total + other[i] - one[i]


def discarded_write(x, total, i):
    return x, total + x.at[i].add(1)[7]


def kept_and_written_again(x, total, i):
    new = x.at[i].add(1)
    return new, total + new.at[7].add(5)[i]


def written_and_reversed(x, total, i):
    new = x.at[i].add(1)
    return new[::-1], new[7]


def loop_that_reads_its_start(x, total, i):
    return lax.fori_loop(1, 9, lambda j, new: new.at[j].add(x[j - 1]), x), total


def write_to_what_a_loop_holds(x, total, i):
    return x + 1, lax.fori_loop(0, 3, lambda j, total: total + x.at[j].add(1)[:3].sum(0), total)


def mapped_while_loop(x, total, i):
    halve = partial(lax.while_loop, lambda row: row[0] > i % 5 + 9, lambda row: row // 2)
    return jax.vmap(halve)(x) + 3, total


def masks(x, total, i):
    rows = jnp.stack([i, 3, i])
    mask = (x > 9).at[rows].max(total > 1).at[rows + 1].min(total > 2)
    return x + mask, total + (total > 2).at[rows % 3].max(total > 1)


IN_PLACE = [ring_buffer, sum_after_writing, row_from_itself, several_rows, writes_in_a_loop]
IN_PLACE += [branch_that_reads, branch_that_writes, branches_that_all_write]
OTHERS = [old_and_new, two_futures, discarded_write, kept_and_written_again, written_and_reversed]
OTHERS += [loop_that_reads_its_start, write_to_what_a_loop_holds, mapped_while_loop, masks]
OTHERS += [branch_that_gives_a_key]


def as_step(update):
    return lambda _, state, i: (update(*state, i), ())


def start(rows=ROWS):
    return jnp.arange(3.0 * rows).reshape(rows, 3) % 23, jnp.arange(1.0, 4)


def loops_of(update, state=None):
    traced = Traced.of(as_step(update), (), state or start(), INDICES)
    steps = Program.of(traced.step, [False] * len(traced.operands), 1).steps(lambda shape: False)
    return [step for step in steps if isinstance(step, Repeat)]


@pytest.mark.parametrize("update", IN_PLACE)
def test_a_round_that_touches_a_few_rows_makes_no_pass_over_the_rest(update):
    assert max(math.prod(step.space) for step in passes_in(loops_of(update))) < ROWS


@pytest.mark.parametrize("update", IN_PLACE + OTHERS)
def test_writes_agree_with_xla_in_one_run_and_in_runs_that_write_to_different_rows(update):
    def play(backend):
        run = partial(backend.scan, as_step(update), (), start())
        return run(INDICES), jax.vmap(run)(INDICES + np.arange(RUNS)[:, None])

    chex.assert_trees_all_equal(*(jax.jit(partial(play, each))() for each in (Fused(), Xla())))


def random_writes(seed, arrays, i, depth=0):
    """As many arrays again, from writes, loops and branches that share their operands at random."""
    rng, pool = np.random.default_rng(seed), list(arrays)

    def pick():
        return pool[max(rng.integers(len(pool), size=2))]

    for _ in range(5 - depth):
        x, y, at = pick(), pick(), (i + rng.integers(3)) % 40
        inner = partial(random_writes, rng.integers(2**31), depth=depth + 1)
        operations = [
            lambda x, y, at, inner: [x.at[at].add(y[at // 2])],
            lambda x, y, at, inner: [lax.dynamic_update_slice(x, y[2:5], (at, 0))],
            lambda x, y, at, inner: [x.at[jnp.stack([at, 1])].max(y.sum(0) % 19)],
            lambda x, y, at, inner: [(x + y) % 23],
            lambda x, y, at, inner: lax.cond(at % 2, inner, lambda both, _: both, [x, y], at),
            lambda x, y, at, inner: lax.cond(
                at % 3, inner, lambda a, j: inner(a[::-1], j), [x, y], at
            ),
            lambda x, y, at, inner: lax.fori_loop(0, 2, lambda j, both: inner(both, j), [x, y]),
        ]
        pool += operations[rng.integers(7 if depth < 2 else 4)](x, y, at, inner)
    return [pick() for _ in arrays]


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.sampled("0", "1", "2")
def test_random_writes_agree_with_xla(seed):
    arrays = [(jnp.arange(120).reshape(40, 3) * step) % 23 for step in (1, 5, 7)]

    def play(backend):
        def step(_, arrays, i):
            *arrays, other = random_writes(seed, [*arrays, arrays[0]], i)
            return arrays, other[i % 40]

        run = partial(backend.scan, step, (), arrays)
        return jax.vmap(run)(INDICES + np.arange(RUNS)[:, None]) if seed % 3 == 0 else run(INDICES)

    chex.assert_trees_all_equal(*(jax.jit(partial(play, each))() for each in (Fused(), Xla())))


def trained(x, total, i):
    """A step on the gradient of x, which JAX gives as the transpose of an outer product."""
    return x - jax.grad(lambda x: (jnp.resize(total, 20) @ x).max())(x), total + 1


def times_its_transpose(x, total, i):
    return x @ x.T % 7, total


@pytest.mark.parametrize(("update", "most"), [(trained, 0), (times_its_transpose, 20**2)])
def test_a_transposed_operand_is_gathered_once_at_most(update, most):
    state = jnp.arange(400.0).reshape(20, 20) % 11, jnp.arange(3.0)
    passes = [step for step in passes_in(loops_of(update, state)) if len(step.space) > 1]
    gathers = (s for s in passes if any(x.strides[-1] not in (0, 1) for x, _ in s.reads()))
    assert sum(math.prod(step.space) for step in gathers) == most
    found = (each.scan(as_step(update), (), state, INDICES) for each in (Fused(), Xla()))
    chex.assert_trees_all_equal(*found)


def test_a_branch_with_a_costly_function_of_a_few_entries_is_skipped():
    def update(x, total, i):
        return lax.cond(i > 9, jnp.sin, lambda x: x, x), total

    (rounds,) = loops_of(update, start(100))
    assert any(isinstance(step, Repeat) for step in rounds.steps)


def test_threads_do_not_share_an_array_that_is_written_in_place():
    assert max_threads(loops_of(lambda x, total, i: (x + 1, x.sum(0)), start(2**16))) > 1
    assert max_threads(loops_of(lambda x, total, i: (x.at[i].add(1), x.sum(0)), start(2**16))) == 1


def test_a_tall_matrix_is_vectorised_along_its_columns():
    loops = loops_of(lambda x, total, i: (x - jnp.outer(x @ total, total), x.mean(0)))
    assert {step.space[-1] for step in passes_in(loops) if ROWS in step.space} == {ROWS}
