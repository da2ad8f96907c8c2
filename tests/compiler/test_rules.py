"""The fused kernels' compiler gives XLA's results, on any program that it does not decline."""

import ctypes
import itertools
import math
import mmap
import platform
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import define_prng_impl, threefry_prng_impl
from numpy.testing import assert_allclose, assert_array_equal

from cocojax.backends.fused import Fused
from cocojax.backends.xla import Xla
from cocojax.compiler.cpu import ffi, machine
from cocojax.compiler.cpu.target import OnCores
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.rules import arithmetic
from cocojax.core.errors import RunWarning
from tests import emulated_gpu, random_programs

REAL = ["exp", "exp2", "expm1", "log", "log1p", "logistic", "tanh", "erf_inv", "erf", "erfc"]
REAL += ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh"]
REAL += ["sqrt", "rsqrt", "cbrt", "floor", "ceil", "round", "is_finite", "sign", "abs", "neg"]
COMPARISONS = ["eq", "ne", "lt", "le", "gt", "ge", "max", "min", "add", "sub", "mul", "div", "rem"]
BITWISE = ["shift_left", "shift_right_logical", "shift_right_arithmetic"]
EVERY_KERNEL = [Fused(OnCores(3)), *map(emulated_gpu.backend, emulated_gpu.TEAMS)]


def by_kernel(function, *arguments, backend=Fused()):  # noqa: B008
    def once(*arguments):
        step = lambda held, carry, _: (carry, function(*held))  # noqa: E731
        return jax.tree.map(lambda y: y[0], backend.scan(step, arguments, (), jnp.zeros(1))[1])

    return jax.jit(once)(*arguments)


def both(function, *arguments, ours=Fused()):  # noqa: B008
    return (jax.tree.leaves(by_kernel(function, *arguments, backend=b)) for b in (ours, Xla()))


@pytest.fixture(params=["cpu", "gpu"])
def fused(request):
    return Fused(OnCores(3)) if request.param == "cpu" else emulated_gpu.backend("part of a warp")


def awkward(dtype):
    if np.dtype(dtype).kind != "f":
        limits = np.iinfo(dtype)
        small = np.array([0, 1, 2, 7, 8, 31, 32, 33, 63, 64, 65, -1, -2, -7]).astype(dtype)
        return np.concatenate([small, np.array([limits.min, limits.max, limits.max - 1], dtype)])
    sizes = [0, 0.5, 1, 1.5, 2.5, 3, 127.9, 256, 2.0**31, 2.0**32, 1e19, 1e30, np.inf, np.nan]
    return np.array([*sizes, *(-np.array(sizes[:-1]))], dtype)


@pytest.mark.parametrize("seed", [*range(48), *range(1000, 1016)])
@pytest.mark.slow
@pytest.mark.sampled(*map(str, range(16)), "100[0-7]")
def test_a_random_program(seed):
    random_programs.check(seed, backends=EVERY_KERNEL)


@pytest.mark.slow
def test_the_derivatives_of_some():
    assert sum(random_programs.check_derivatives(seed, EVERY_KERNEL) for seed in range(1, 6)) > 8


@pytest.mark.skipif(platform.machine() != "x86_64", reason="These run only on x86.")
@pytest.mark.parametrize(
    ("name", "features", "seed"), [("haswell", "+avx2,+fma", 103), ("x86-64", "", 108)]
)
@pytest.mark.slow
def test_one_on_a_narrower_processor(name, features, seed, monkeypatch):
    if features and "+avx2" not in machine.host().features:
        pytest.skip("This processor lacks AVX2.")
    narrower = machine.host()._replace(name=name, features=features)
    monkeypatch.setattr(machine, "host", lambda: narrower)
    random_programs.check(seed)
    random_programs.check(seed + 1)


@pytest.mark.parametrize(
    ("processor", "instruction"),
    [
        (machine.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), ".4s"),
        (machine.Processor("x86_64-unknown-linux-gnu", "znver4", "+avx512f"), "zmm"),
    ],
)
@pytest.mark.slow
def test_they_compile_for_other_processors(processor, instruction, monkeypatch):
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    assembly = []

    def compiled(text, processor):
        target = processor.target()
        assembly.append(target.emit_assembly(machine.optimised(text, target)))
        return "never_called"

    monkeypatch.setattr(machine, "host", lambda: processor)
    monkeypatch.setattr(machine, "loaded", compiled)
    for seed in (7, 8, 10):
        play, arguments = random_programs.program(seed)
        jax.jit(partial(play, Fused(OnCores(2)))).lower(*arguments)
    assert len(assembly) == 3
    assert instruction in assembly[0]


def guarded(array, at_end):
    """A copy that has a forbidden page straight after it, or straight before it."""
    page, room = mmap.PAGESIZE, -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, room + 2 * page), np.uint8)
    for start in (0, page + room):
        address = ctypes.c_void_p(memory.ctypes.data + start)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    start = page + at_end * (room - array.nbytes)
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


@pytest.mark.skipif(platform.system() != "Linux", reason="It needs mprotect.")
@pytest.mark.parametrize("seed", range(200, 216))
@pytest.mark.slow
@pytest.mark.sampled("20[4-7]")
def test_none_touches_memory_beside_its_buffers(seed, monkeypatch):
    """The kernel is called as XLA would call it, but a stray access ends the process."""
    calls = []

    def ffi_call(name, kinds, input_output_aliases):
        handler = machine.address(name, "handler")
        source = {result: argument for argument, result in input_output_aliases.items()}

        def call(*arguments):
            for at_end in (True, False):
                given = [
                    guarded(np.frombuffer(x, np.uint8), at_end) for x in map(np.array, arguments)
                ]
                blanks = (np.full(kind.size * kind.dtype.itemsize, 255, np.uint8) for kind in kinds)
                results = [
                    given[source[i]] if i in source else guarded(blank, at_end)
                    for i, blank in enumerate(blanks)
                ]
                frame = ffi.Frame(given, results)
                ctypes.CFUNCTYPE(None, ctypes.c_void_p)(handler)(frame.address)
            calls.append(name)
            return [
                x.view(kind.dtype).reshape(kind.shape)
                for x, kind in zip(results, kinds, strict=True)
            ]

        return partial(jax.pure_callback, call, kinds)

    monkeypatch.setattr(jax.ffi, "ffi_call", ffi_call)
    random_programs.check(seed, x64=False)
    assert calls


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_each_function_of_a_real_number(dtype, x64, fused):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    sizes = np.concatenate([10 ** rng.uniform(-30, 30, 300), rng.uniform(0, 4, 300)])
    sizes = [*sizes, *rng.uniform(0, 80, 200), *(1 - 10 ** rng.uniform(-15, 0, 100)), 88.7, 709.7]
    x = np.concatenate([awkward(dtype), sizes, np.negative(sizes)]).astype(dtype)
    ours, xlas = both(lambda x: [getattr(lax, name)(x) for name in REAL], x, ours=fused)
    for name, found, expected in zip(REAL, ours, xlas, strict=True):
        if (name, dtype) == ("log1p", "float64"):  # In jax 0.10, XLA's is far less exact near −0.4.
            with np.errstate(invalid="ignore", divide="ignore"):
                expected = np.log1p(x)
        # XLA's own error grows with the argument of an exponential, and near the poles of these.
        growth = {"exp2": abs(x), "sinh": abs(x), "cosh": abs(x), "erfc": x.clip(0, 30) ** 2}
        growth |= dict.fromkeys(["erf_inv", "atanh"], 1 / np.abs(1 - x.clip(-2, 2) ** 2).clip(eps))
        allowed = 8 * eps * (1 + np.nan_to_num(growth.get(name, 0)).clip(0, 1e15))
        close = np.isclose(found, expected, allowed, 4 * np.finfo(dtype).tiny, equal_nan=True)
        assert close.all(), (name, x[~close], found[~close], expected[~close])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_those_that_are_written_out_are_right_to_a_few_bits(dtype, x64):
    from scipy import special

    rng = np.random.default_rng(1)
    x = np.concatenate([rng.uniform(-1, 1, 3000), rng.uniform(-80, 80, 3000)])
    x = np.concatenate([x, 10 ** rng.uniform(-30, 1, 3000), 1 - 10 ** rng.uniform(-7, 0, 500)])
    x = np.concatenate([x, np.pi / 2 * rng.integers(-(10**6), 10**6, 2000)]).astype(dtype)
    exact = {name: getattr(np, name) for name in ("exp", "exp2", "expm1", "log", "log1p", "tanh")}
    exact |= {"asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh}
    exact |= {"logistic": special.expit, "erf_inv": special.erfinv}
    exact |= {name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "cbrt")}
    exact |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
    exact |= {name: np.vectorize(getattr(math, name)) for name in ("erf", "erfc")}
    found = by_kernel(lambda x: {name: getattr(lax, name)(x) for name in exact}, x)
    for name, function in exact.items():
        with np.errstate(invalid="ignore", over="ignore"):
            expected = function(x.astype(float)).astype(dtype)
        limits = np.finfo(dtype)
        assert_allclose(found[name], expected, 4 * limits.eps, limits.tiny, err_msg=name)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_so_are_powers_and_angles(dtype, x64):
    rng, limits = np.random.default_rng(2), np.finfo(dtype)
    x = np.concatenate([awkward(dtype), [-0.0], 10 ** rng.uniform(-20, 20, 3000)]).astype(dtype)
    y, exponents = rng.normal(size=len(x)).astype(dtype), (-0.5, 0.5, 1.5, 0.375, 3.0)

    def results(x, y):
        return [jnp.arctan2(y, x - 1), *(jnp.power(x, each) for each in (y, *exponents))]

    with np.errstate(all="ignore"):  # NumPy takes a square root for the scalar 0.5, unlike C.
        exact = (
            np.arctan2(y, x - 1),
            *(np.power(x, p + 0 * y, dtype=float) for p in (y, *exponents)),
        )
        exact = np.array(exact).astype(dtype)
    assert_allclose(by_kernel(results, x, y), exact, 3 * limits.eps, limits.tiny)


@pytest.mark.skipif(not hasattr(lax, "log2"), reason="This jax divides two logarithms.")
def test_log2_is_exact_at_powers_of_two(fused):
    exponents = np.arange(-126, 128)
    assert_array_equal(by_kernel(jnp.log2, np.float32(2.0**exponents), backend=fused), exponents)


@pytest.mark.parametrize(
    "dtype", ["float32", "float64", "int8", "int32", "uint32", "int64", "uint64"]
)
@pytest.mark.slow
def test_each_operation_on_every_pair_of_awkward_numbers(dtype, x64, fused):
    x, y = np.array(list(itertools.product(awkward(dtype), repeat=2)), dtype).T
    is_real = x.dtype.kind == "f"
    targets = ["bool", "int8", "uint8", "int32", "uint32", "int64", "uint64", "float32", "float64"]

    def exact(x, y):
        found = [getattr(lax, name)(x, y) for name in COMPARISONS + BITWISE * (not is_real)]
        found += [lax.clamp(y, x, y + 2), jnp.maximum(x, 0), x**0, x**1, x**2, lax.sign(x)]
        found += [
            jnp.searchsorted(x[:1], y, side, method="compare_all") for side in ("left", "right")
        ]
        found += [lax.nextafter(x, y)] if is_real else [lax.population_count(x), lax.clz(x)]
        narrower = [(5, 10), (8, 7), (4, 1), (8, 23)] * is_real
        found += [lax.reduce_precision(z, *bits) for bits in narrower for z in (x, x * 1e-4, x * y)]
        pairs = jnp.stack([x, y, x])
        found += [f(pairs, axis=0) for f in (jnp.argmax, jnp.argmin, jnp.max, jnp.min)]
        return found + [x.astype(target) for target in targets]

    for place, (found, expected) in enumerate(zip(*both(exact, x, y, ours=fused), strict=True)):
        assert_array_equal(found, expected, strict=True, err_msg=str(place))
    if is_real:
        signs = both(
            lambda x, y: [1 / lax.max(x, y), 1 / lax.min(x, y), 1 / jnp.maximum(x, 0)],
            x,
            y,
            ours=fused,
        )
        inexact = both(lambda x, y: [lax.pow(x, y), lax.atan2(x, y), x**-3, x**5], x, y, ours=fused)
        for found, expected in (signs, inexact):
            if fused.on_gpu:  # A GPU keeps the denormals that a CPU flushes.
                found = np.where(np.abs(found) < np.finfo(dtype).tiny, 0, found)
            assert_allclose(found, expected, rtol=4 * np.finfo(dtype).eps)


def test_no_elementwise_rule_is_left_untested():
    in_programs = {
        "and",
        "or",
        "xor",
        "not",
        "select_n",
        "square",
        "add_any",
        "bitcast_convert_type",
    }
    above = {"clamp", "integer_pow", "pow", "atan2", "convert_element_type", "lt_to", "le_to"}
    above |= {"eq_to", "nextafter", "population_count", "clz", "log2", "lgamma", "fmuladd"}
    above |= {"reduce_precision", "polynomial"}
    assert arithmetic.RULES.keys() == {*REAL, *COMPARISONS, *BITWISE, *above, *in_programs}


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.slow
def test_jaxs_distributions_draw_the_same(partitionable):
    def draws(key, p):
        keys = jax.random.split(key, (2, 3))
        return [
            jax.random.uniform(keys[0, 0], (5,)),
            jax.random.normal(keys[0, 1], (3, 7)),
            jax.random.randint(keys[0, 2], (4,), -3, 9),
            jax.random.categorical(keys[1, 0], jnp.log(p), shape=(9,)),
            jax.random.choice(keys[1, 1], 3, p=p),
            jax.vmap(jax.random.bernoulli)(keys[1], p),
        ]

    with jax.threefry_partitionable(partitionable):
        for found, expected in zip(
            *both(draws, jax.random.key(5), np.float32([0.2, 0.5, 0.3])), strict=True
        ):
            assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [(10**6 + 3,), (1001, 999), (30_001, 3), (2, 300_007)])
def test_a_long_sum_keeps_its_digits_and_no_bit_depends_on_the_threads(shape):
    def sums(x):
        return [jnp.sum(x * 1.1), *(jnp.sum(x, axis) for axis in range(x.ndim))]

    x = np.full(shape, 0.1, np.float32)  # Rounding errors do not average out here.
    alone, shared = (by_kernel(sums, x, backend=Fused(OnCores(threads))) for threads in (1, 5))
    for one, other, terms in zip(alone, shared, [1.1 * x.size, *shape], strict=True):
        assert_array_equal(one, other)
        assert_allclose(one, 0.1 * terms, rtol=1e-5)


@pytest.mark.parametrize("length", [2, 16, 17, 200, 256, 1000])
def test_a_cumulative_sum_is_monotone_and_a_zero_leaves_it_unchanged(length, fused):
    rng = np.random.default_rng(length)
    x = np.float32(rng.random((20, length)) * (rng.random((20, length)) < 0.5))

    def cumulative(x):
        return [
            lax.cumsum(x, 1),
            lax.cumsum(x[:, ::-1], 1, reverse=True),
            lax.cumprod(1 + x / 8, 1),
        ]

    ours, xlas = both(cumulative, x, ours=fused)
    for found in (ours[0], ours[1][:, ::-1], ours[2]):
        assert np.all(np.diff(found) >= 0)
        assert not np.any(np.diff(found)[x[:, 1:] == 0])
    for found, expected in zip(ours, xlas, strict=True):
        assert_allclose(found, expected, rtol=1e-5)
    if length <= 256:
        assert_array_equal(ours[0], xlas[0])


def test_a_long_cumulative_sum_keeps_its_digits():
    x = np.full(10**5, 0.1, np.float32)  # Summed in order, it would be wrong by 10⁻⁴.
    assert_allclose(by_kernel(jnp.cumsum, x), np.cumsum(x, dtype=float), rtol=1e-5)


def test_an_integer_power_is_rounded_as_in_jax():
    x = np.random.default_rng(0).uniform(0.5, 2, 100).astype("float32")
    for found, expected in zip(*both(lambda x: [x**n for n in range(16)], x), strict=True):
        assert_array_equal(found, expected)


def test_the_last_of_several_updates_of_one_entry_is_set(fused):
    rows, updates = np.int32([2, 0] * 20), np.arange(40, dtype="float32")
    found = by_kernel(lambda i, x: jnp.ones(3).at[i].set(x), rows, updates, backend=fused)
    assert_array_equal(found, [39, 1, 38])


def test_a_product_behind_a_barrier_is_rounded_before_it_is_added(fused):
    """NumPy is the reference, since XLA in jax 0.10 fuses across the barrier."""

    def residuals(x, y, squares):
        pair = jnp.stack([-squares, y]), jnp.stack([jnp.ones_like(y), y])
        products = lax.optimization_barrier(pair[0] * pair[1])
        return [lax.optimization_barrier(x * x) - squares, products.sum(0), products.T.sum(1)]

    x = np.random.default_rng(0).random(2000, "float32")
    assert not np.any(by_kernel(residuals, x, x, x * x, backend=fused))


def test_sums_behind_a_barrier_are_rounded_before_they_are_added(fused):
    x = np.zeros((2, 2048), np.float32)
    x[:, 0], x[0, 1024] = [2**24, -(2**24)], 1  # The first row's sum rounds to 2²⁴.
    total = by_kernel(lambda x: lax.optimization_barrier(x.sum(1)).sum(), x, backend=fused)
    assert total == 0


@pytest.mark.parametrize(("traced", "lowered"), [(True, False), (False, True)])
def test_a_draw_has_the_threefry_setting_that_it_was_traced_under(traced, lowered):
    def draw(key):
        return jax.random.bits(jax.random.split(key)[1], (5,))

    def with_own_setting(key):
        with jax.threefry_partitionable(traced):
            return draw(key)

    key = jax.random.key(3)
    with jax.threefry_partitionable(traced):
        expected, program = draw(key), jax.jit(partial(by_kernel, draw)).trace(key)
    with jax.threefry_partitionable(lowered):
        assert_array_equal(by_kernel(with_own_setting, key), expected)
        assert_array_equal(program.lower().compile()(key), expected)


def test_another_generator_with_threefrys_tag_is_declined():
    other = define_prng_impl(
        key_shape=(2,),
        seed=threefry_prng_impl.seed,
        split=threefry_prng_impl.split,
        random_bits=lambda key, width, shape: jnp.zeros(shape, f"uint{width}"),
        fold_in=threefry_prng_impl.fold_in,
        name="zeros",
        tag=threefry_prng_impl.tag,
    )

    def draw(seed):
        return jax.random.bits(jax.random.key(seed, impl=other))

    with pytest.raises(Declined, match="on key<fry>"):
        by_kernel(draw, 1, backend=Fused(eager=True))


def test_a_loop_in_a_branch_is_not_entered_by_a_run_that_takes_the_other():
    def halvings(n):  # It would never end for 0.
        return lax.while_loop(lambda s: s[0] % 2 == 0, lambda s: (s[0] // 2, s[1] + 1), (n, 0))[1]

    play = partial(by_kernel, lambda n: lax.cond(n == 0, lambda n: -1, halvings, n))
    assert_array_equal(jax.vmap(play)(np.int32([8, 0, 3, 12, 0])), [3, -1, 0, 2, -1])


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: jnp.convolve(x, x), "operation conv_general_dilated"),
        (lambda x: x.astype(jnp.float16), "convert_element_type on float16"),
        (lambda x: lax.exp(x, accuracy=lax.Tolerance(ulps=1)), "exp with accuracy"),
        (lambda x: lax.dot(x, x, precision="BF16_BF16_F32"), "an algorithm of its own"),
        (lambda x: lax.bitcast_convert_type(x, jnp.int8), "from float32 to int8"),
        (lambda x: x.at[1].apply(jnp.sin), "a function of its own"),
        (lambda x: jax.random.uniform(jax.random.key(0, impl="rbg")), "on key<rbg>"),
        (lambda x: (jax.debug.print("{}", x), x)[1], "with a side effect"),
    ],
)
def test_what_has_no_rule_is_declined_by_name(function, named):
    with pytest.raises(Declined, match=named):
        by_kernel(function, jnp.ones(3), backend=Fused(eager=True))


def test_xla_plays_what_is_declined_only_when_it_is_compiled():
    with pytest.warns(RunWarning, match="XLA plays in place.*operation conv"):
        assert_array_equal(by_kernel(jnp.convolve, *np.float32([[1, 2], [3, 1]])), [3, 7, 2])


def test_another_layout_of_the_interface_is_not_taken_for_ours():
    header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text("utf-8")
    assert ffi.version_in(header) >= 3
    for old, new in (
        ("XLA_FFI_DataType dtype;\n  void* data;", "void* data;\n  XLA_FFI_DataType dtype;"),
        ("XLA_FFI_Args args;", "int64_t more;\n  XLA_FFI_Args args;"),
        ("XLA_FFI_API_MAJOR 0", "XLA_FFI_API_MAJOR 1"),
    ):
        assert old in header
        assert ffi.version_in(header.replace(old, new)) is None
