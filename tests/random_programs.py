"""Seeded random scans, built from the primitives that the fused kernel plays.

Their floats are small multiples of a half, infinities and NaN, so that every sum and product is
exact in any order, and the kernel must equal `lax.scan` exactly. Where rounding is the point, as
in a cumulative sum with zeros or a product behind a barrier, a program computes on inexact floats
and counts the entries that break a promised property. That count must be zero.
`python -m tests.random_programs FIRST LAST [--derivatives] [--gpu]` runs a campaign over those
seeds. With `--gpu` it executes the GPU's kernel on the CPU, in every shape of team.
"""

import contextlib
import math
import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cocojax.backends.fused import Fused
from cocojax.backends.xla import Xla
from cocojax.compiler.cpu.target import OnCores
from cocojax.core.errors import RunWarning
from tests import emulated_gpu

LENGTHS = [1, 1, 2, 2, 3, 3, 4, 5, 7, 8, 9, 16, 17, 31, 33, 67]
# These are cut into strips, and the first four are shared among threads.
LARGE = [(65_537,), (263, 251), (2, 33_001), (41, 39, 43), (8_201,), (301, 3)]
# From this seed on, arrays have even rows, which a GPU's threads take several entries at a time.
FIRST_EVEN_SEED = 1000
EVEN = [(68,), (6, 22), (34, 20), (1100,), (44, 36), (3, 20, 28), (2052,), (70, 66)]
LARGE_EVEN = [(65_540,), (260, 256), (2, 33_002), (40, 38, 44)]
INTEGERS = ["int32", "int32", "uint32", "int8", "uint8", "int16"]


class Builder:
    """Draws each operation as the step is traced. `pool` has the values that it may read."""

    def __init__(self, rng, pool=(), depth=0):
        self.rng, self.pool, self.depth = rng, list(pool), depth

    def one_of(self, options):
        return options[self.rng.integers(len(options))]

    def shape(self):
        while (
            math.prod(
                shape := tuple(self.one_of(LENGTHS) for _ in range(self.one_of([0, 1, 1, 2, 2, 3])))
            )
            > 600
        ):
            pass
        return shape

    def dtype(self):
        wide = ["float64", "int64", "uint64"] * jax.config.jax_enable_x64
        return np.dtype(self.one_of(["float32"] * 6 + ["bool", *INTEGERS, *wide]))

    def data(self, shape, dtype, wild):
        values = self.rng.integers(-6, 7, shape) / (2 if dtype.kind == "f" else 1)
        values = np.array(
            values > 0 if dtype.kind == "b" else values.astype("i8" if dtype.kind != "f" else "f8")
        ).astype(dtype)
        if wild and dtype.kind != "b":
            ends = (
                [np.nan, np.inf, -np.inf, -0.0]
                if dtype.kind == "f"
                else [np.iinfo(dtype).min, np.iinfo(dtype).max]
            )
            odd = self.rng.choice(np.array(ends, dtype), shape)
            values = np.where(self.rng.random(shape) < 1 / (3 + math.prod(shape)), odd, values)
        return values

    def any(self, rank=0, most=math.inf):
        x = self.one_of(self.pool[-6:] if self.rng.random() < 0.6 else self.pool)
        x = x if x.size <= most else x.ravel()[: self.one_of(LENGTHS)]
        return x[(None,) * max(rank - x.ndim, 0)]

    def number(self, rank=0, most=math.inf):
        x = self.any(rank, most)
        return x.astype("float32") if x.dtype == bool else x

    def like(self, model):
        return self.fitted(self.any(), model.shape, model.dtype)

    def index(self, shape=()):
        return self.fitted(self.any(), shape, np.dtype("int32"))

    def fitted(self, x, shape, dtype):
        """Its entries in that shape and dtype, by a broadcast or a slice where one will do."""
        x = tame(x.astype(dtype))
        if x.shape == shape:
            return x
        if self.rng.random() < 0.5 and x.ndim <= len(shape):
            x = x[(None,) * (len(shape) - x.ndim)]
            part = tuple(slice(n if own >= n else 1) for own, n in zip(x.shape, shape, strict=True))
            return jnp.broadcast_to(x[part], shape)
        return jnp.resize(x, shape)

    def inexact(self, shape):
        """Floats in [1, 2) that use every bit, and that depend on the pool."""
        noise = self.rng.integers(2**23, size=shape, dtype="int32")
        mantissa = (self.index(shape) * 40_503 + noise) & (2**23 - 1)
        return lax.bitcast_convert_type(mantissa | 127 << 23, "float32")

    def setting(self):
        """A context that may change which numbers a key gives."""
        partitionable = self.one_of([None, True, False])
        if partitionable is None:
            return contextlib.nullcontext()
        return jax.threefry_partitionable(partitionable)

    def axis(self, x):
        return int(self.rng.integers(x.ndim))

    def grow(self, count):
        for _ in range(count):
            self.pool.append(
                tame(self.one_of(OPERATIONS if self.depth < 2 else OPERATIONS[:-3])(self))
            )
        return self

    def inner(self, more=()):
        """For a function that JAX may trace several times, and must find the same each time."""
        seed, pool = self.rng.integers(2**32), list(self.pool)
        return lambda *given: Builder(
            np.random.default_rng(seed), [*pool, *more, *given], self.depth + 1
        ).grow(3)


def tame(x):
    """Small enough for the next sum or product to be exact."""
    return _tamed(x) if x.dtype.kind == "f" else x


@jax.custom_jvp
def _tamed(x):
    return jnp.where(
        jnp.isinf(x), x, (jnp.floor(2 * x) - 13 * jnp.round(jnp.floor(2 * x) / 16)).clip(-9, 9) / 2
    )


_tamed.defjvps(lambda tangent, *_: tangent / 2)  # Its own slope is 0, which would test nothing.


def quotient(x, y):
    """Without 0 / 0, which XLA makes 1 where it sees x / x, and otherwise all ones."""
    return lax.div(x, jnp.where((x == 0) & (y == 0), jnp.ones_like(y), y))


def arithmetic(b):
    x = b.number()
    both = [lax.add, lax.sub, lax.mul, lax.max, lax.min, lax.rem, lambda x, y: x * y - x]
    whole = [quotient, lax.bitwise_xor, lax.bitwise_and, lax.bitwise_or, lax.shift_left]
    whole += [lax.shift_right_logical, lax.shift_right_arithmetic]
    return b.one_of(both + whole * (x.dtype.kind != "f"))(x, b.like(x))


def unary(b):
    x = b.number()
    real = [lax.floor, lax.ceil, lax.round, jnp.round, lax.is_finite]
    others = [
        jnp.negative,
        jnp.abs,
        jnp.sign,
        jnp.square,
        lambda x: x**3,
        lambda x: x.astype(b.dtype()),
    ]
    return b.one_of(others + (real if x.dtype.kind == "f" else [lax.bitwise_not]))(x)


def choice(b):
    x = b.any()
    test = b.one_of([lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge])(x, b.like(x))
    y = b.fitted(b.any(), x.shape, b.dtype())
    if b.rng.random() < 0.3:
        return lax.select_n(b.index(x.shape).clip(0, 2), y, b.like(y), b.like(y))
    return b.one_of([test, jnp.where(test, y, b.like(y)), test ^ ~b.like(test)])


def reduction(b):
    x = b.any(rank=1)
    axes = tuple(axis for axis in range(x.ndim) if b.rng.random() < 0.6)
    if b.rng.random() < 0.25:
        return b.one_of([jnp.argmax, jnp.argmin])(x, axis=b.axis(x))
    if b.rng.random() < 0.1:
        return jnp.prod(jnp.sign(x.astype("float32")), axes)
    return b.one_of([jnp.sum, jnp.sum, jnp.max, jnp.min, jnp.any, jnp.all])(x, axes)


def accumulation(b):
    x = b.number(rank=1, most=2000)
    return b.one_of([lax.cumsum, lax.cummax, lax.cummin])(x, b.axis(x), b.rng.random() < 0.3)


def product(b):
    x, dtype = b.number(rank=2, most=600), np.dtype(b.one_of(["float32", "int32"]))
    x, (summed, batched, *_) = tame(x.astype(dtype)), map(int, b.rng.permutation(x.ndim))
    y = b.fitted(b.any(), (b.one_of([1, 2, 5]), x.shape[batched], x.shape[summed]), dtype)
    if b.rng.random() < 0.5:
        return lax.dot_general(x, y, (((summed,), (2,)), ((batched,), (1,))))
    return lax.dot_general(y[:, 0], x, (((1,), (summed,)), ((), ())))


def rearrangement(b):
    x = b.any(rank=1)
    axis = b.axis(x)
    start, step = int(b.rng.integers(x.shape[axis])), b.one_of([1, 2, 3])
    edges = [(b.one_of([0, 2]), b.one_of([0, 1, -(n > 1)]), b.one_of([0, 1])) for n in x.shape]
    small = [
        lambda: jnp.concatenate([x, b.like(x), lax.slice_in_dim(x, 0, 0, axis=axis)], axis),
        lambda: jnp.stack([x, b.like(x)], b.one_of([0, -1])),
        lambda: lax.pad(x, b.fitted(b.any(), (), x.dtype), edges),
        lambda: jnp.tile(x, 2),
        lambda: lax.broadcasted_iota("int32", (3, *x.shape), axis),
    ]
    moves = [
        lambda: jnp.transpose(x, b.rng.permutation(x.ndim)),
        lambda: jnp.flip(x, axis),
        lambda: jnp.roll(x, 1, axis),
        lambda: x.reshape(x.shape[::-1]),
        lambda: lax.slice_in_dim(x, start, None, step, axis),
        lambda: jnp.split(x, [start], axis)[1],
    ]
    return b.one_of(moves + small * (x.size < 300 and x.ndim < 4))()


def reading(b):
    x = b.any(rank=1)
    axis, mode = b.axis(x), b.one_of(["clip", "fill"])
    sizes = [int(b.rng.integers(1, n + 1)) for n in x.shape]
    reads = [
        lambda: lax.dynamic_slice(x, [b.index() for _ in sizes], sizes),
        lambda: jnp.take_along_axis(x, b.index(x.shape), axis, mode=mode),
        lambda: x[tuple(b.index((3,)) for _ in sizes)],
    ]
    several = [lambda: jnp.take(x, b.index((2, 3)), axis, mode=mode)]
    return b.one_of(reads + several * (x.size < 300 and x.ndim < 4))()


def writing(b):
    x = b.number(rank=1, most=600)
    if b.rng.random() < 0.4:
        sizes = tuple(int(b.rng.integers(1, n + 1)) for n in x.shape)
        update = b.fitted(b.any(), sizes, x.dtype)
        return lax.dynamic_update_slice(x, update, [b.index() for _ in sizes])
    how = b.one_of(["set", "add", "subtract", "min", "max"])
    # Which of two updates of one entry is set is not defined.
    rows = b.index(() if how == "set" else b.one_of([(), (4,), (2, 2)]))
    place = (*[slice(b.one_of([None, 1]))] * b.axis(x), rows)
    update = b.fitted(b.any(), jax.eval_shape(lambda: x[place]).shape, x.dtype)
    return getattr(x.at[place], how)(update, mode=b.one_of(["clip", "drop"]))


def random_numbers(b):
    key = jax.random.fold_in(jax.random.key(b.index()), b.index())
    with b.setting():
        keys = jax.random.split(key, 3)
    key = b.one_of([key, keys[1], keys[b.index()]])
    with b.setting():
        return jax.random.bits(key, b.shape(), b.one_of(["uint32", "uint8"]))


def barrier(b):
    return b.one_of(lax.optimization_barrier((b.any(), b.any())))


def branch(b):
    x, count = b.any(), b.one_of([2, 3])
    branches = [partial(lambda inner, x: inner(x).like(x), b.inner()) for _ in range(count)]
    return lax.switch(b.index(), branches, x)


def while_loop(b):
    first, inner = (b.index() % 4, b.any(), b.any()), b.inner()

    def body(state):
        within = inner(*state)
        return state[0] - 1, within.like(state[1]), within.like(state[2])

    return lax.while_loop(lambda state: state[0] > 0, body, first)[1]


def inner_scan(b):
    first, rows, inner = b.any(), b.any(rank=1, most=60), b.inner()

    def body(carry, row):
        within = inner(carry, row)
        return within.like(carry), within.any(most=60)

    return b.one_of(lax.scan(body, first, rows, reverse=b.rng.random() < 0.3))


OPERATIONS = [*[arithmetic] * 4, *[reduction] * 3, unary, choice, accumulation, product]
OPERATIONS += [rearrangement, rearrangement, reading, writing, random_numbers, barrier]
OPERATIONS += [branch, while_loop, inner_scan]


def sum_with_zeros(b):
    """How often a cumulative sum of terms that are not negative falls, or moves at a zero."""
    shape = (b.one_of([5, 16, 17, 67, 200, 300]), *b.one_of([(), (), (3,)]))
    axis, reverse = b.one_of([0, len(shape) - 1]), b.rng.random() < 0.3
    x = jnp.where(b.rng.random(shape) < 0.5, 0, b.inexact(shape))
    sums = jnp.moveaxis(lax.cumsum(jnp.moveaxis(x, 0, axis), axis, reverse), axis, 0)
    x, sums = (x[::-1], sums[::-1]) if reverse else (x, sums)
    return jnp.sum(jnp.where(x[1:] == 0, sums[1:] != sums[:-1], sums[1:] < sums[:-1]))


def product_behind_barrier(b):
    """How often x·y − y·x is not zero, as it would be if either product were left unrounded."""
    shape = b.shape()
    x, y = b.inexact(shape), b.inexact(shape)
    one, other = lax.optimization_barrier((x * y, y * x))
    return jnp.sum(b.one_of([lambda: one - other, lambda: -other + one])() != 0)


PROPERTIES = [sum_with_zeros, product_behind_barrier]


def program(seed, finite=False):
    """A function of a back end and its arguments. Every eighth seed has large arrays."""
    b, is_large = Builder(np.random.default_rng(seed)), seed % 8 == 7
    common = b.one_of(LARGE) if is_large else b.shape()
    if seed >= FIRST_EVEN_SEED:
        common = b.one_of(LARGE_EVEN if is_large else EVEN)
    rounds, wild = b.one_of([1, 2, 3, 5]), b.rng.random() < 0.4 and not finite
    sizes = [b.one_of([1, 2, 3, 4, 5, 9, 17, 67, 261][: 3 if is_large else None])][
        : b.one_of([0, 1, 1])
    ]
    sizes += [b.one_of([2, 3])] * (b.rng.random() < 0.3)
    has_axis = b.rng.random((len(sizes), 7)) < 0.5
    has_axis[:, b.rng.integers(7)] = True
    arguments = []
    for place in range(7):
        runs = [size for size, has in zip(sizes, has_axis[:, place], strict=True) if has]
        own = common if b.rng.random() < 0.6 else b.shape()
        dtype = np.dtype(b.one_of(["float32", "float64"])) if finite else b.dtype()
        arguments.append(b.data((*runs, *[rounds] * (place >= 5), *own), dtype, wild))

    def step(backend, held, carry, row):
        within = Builder(np.random.default_rng([seed, 1]), [*held, *row, *carry])
        with within.setting():
            within.grow(10)
        # A state that is only moved about is what an update in place can get wrong.
        moved = Builder(within.rng, [jnp.flip(x) for x in carry] + list(carry))
        carry = [within.one_of([within, within, within, moved]).like(x) for x in carry]
        outputs = [within.any(), within.pool[-1]]
        if not finite:
            outputs.append(within.one_of([random_numbers, arithmetic])(within))
            broken = within.one_of(PROPERTIES)(within)
            # XLA is no reference here: its sums of over 256 terms are not monotone, and in jax 0.10
            # it fuses a product across a barrier.
            outputs.append(broken if isinstance(backend, Fused) else 0 * broken)
        return carry, outputs

    def play(backend, *arguments):
        def function(*x):
            return backend.scan(partial(step, backend), x[:2], list(x[2:5]), x[5:])

        for has in has_axis[::-1]:
            function = jax.vmap(function, tuple(0 if each else None for each in has))
        return function(*arguments)

    return play, arguments


def check(seed, x64=True, backends=(Fused(OnCores(3)),)):  # noqa: B008
    with jax.enable_x64(x64 and seed % 3 == 0), jax.threefry_partitionable(seed % 5 != 0):
        play, arguments = program(seed)
        for found, right, backend in _results(play, arguments, backends):
            np.testing.assert_array_equal(found, right, str(backend), strict=True)


def _results(function, arguments, backends):
    """Each result on each back end, beside that of the plain scan on a CPU."""
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.tree.leaves(jax.jit(partial(function, Xla()))(*arguments))
    for backend in backends:
        ours = jax.tree.leaves(jax.jit(partial(function, backend))(*arguments))
        yield from ((*pair, backend) for pair in zip(ours, expected, strict=True))


def check_derivatives(seed, backends=(Fused(OnCores(3)),)):  # noqa: B008
    """In both modes, or only forwards through a while loop. Returns how many are not zero."""
    with jax.enable_x64(True):
        play, arguments = program(seed, finite=True)
        b = Builder(np.random.default_rng([seed, 2]))
        moving = {
            i: x for i, x in enumerate(arguments) if x.dtype.kind == "f" and b.one_of([1, 1, 0])
        }
        tangents = {i: b.data(x.shape, x.dtype, wild=False) for i, x in moving.items()}

        def derivatives(backend, arguments):
            def some_results(moved):
                given = (dict(enumerate(arguments)) | moved).values()
                results = jax.tree.leaves(play(backend, *given))
                return [x for i, x in enumerate(results) if x.dtype.kind == "f" and i != seed % 5]

            results, found = jax.jvp(some_results, (moving,), (tangents,))
            with contextlib.suppress(ValueError):
                return [*found, *jax.vjp(some_results, moving)[1](results)[0].values()]
            return found

        results = list(_results(derivatives, [arguments], backends))
    for found, right, backend in results:
        scale = np.abs(np.nan_to_num(right, posinf=0, neginf=0)).max(initial=1)
        np.testing.assert_allclose(
            found, right, 1e-5, 1e-5 * scale, err_msg=str(backend), strict=True
        )
    return sum(np.any(right) for _, right, _ in results) // len(backends)


if __name__ == "__main__":
    failed, checked = [], check_derivatives if "--derivatives" in sys.argv else check
    if "--gpu" in sys.argv:
        checked = partial(checked, backends=list(map(emulated_gpu.backend, emulated_gpu.TEAMS)))
    warnings.simplefilter("error", RunWarning)  # Or XLA could play in the kernel's place.
    for seed in range(*map(int, sys.argv[1:3])):
        try:
            checked(seed)
            assert not emulated_gpu.failures()
        except Exception as error:
            failed.append(seed)
            print(f"Seed {seed}: {type(error).__name__}: {str(error)[:300]}", flush=True)
        jax.clear_caches()
    raise SystemExit(f"These seeds failed: {failed}" if failed else 0)
