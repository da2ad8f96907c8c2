"""Scans, while loops and branches. Runs go through them in step, and each keeps its own results."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.loops import OpenLoop
from cocojax.compiler.graph.rules.random_numbers import Operand
from cocojax.compiler.graph.views import INDEX, View, apply, constant, reduced, select
from cocojax.compiler.scan.step import Step, Target
from cocojax.compiler.varying import FUSED_SCAN, varying, varying_in_loop
from cocojax.jax_internals.core import ClosedJaxpr, Jaxpr
from cocojax.jax_internals.jaxprs import body_of, inner_jaxprs, scan_counts, shape_of

if TYPE_CHECKING:
    from cocojax.compiler.graph.translation import Scope

Operands = Sequence[Operand]

# A branch of so few operations, on so few entries, costs less to compute than to skip.
_CHEAP_BRANCH = 2**11


def scan(
    scope: "Scope",
    body: ClosedJaxpr,
    inputs: tuple[Operands, Operands, Operands],
    length: View,
    room: int,
    carried: Sequence[bool] | None = None,
) -> tuple[list[Operand], list[Operand]]:
    """The last carries and the stacked outputs.

    Args:
        scope: Where the loop goes.
        body: A jaxpr of the three groups of inputs.
        inputs: What the loop holds fixed, its first carries, and the arrays that it scans.
        length: The number of turns.
        room: That number as it is known in advance.
        carried: The carries to treat as differing between runs, if not only those that do.
    """
    held, firsts, xs = inputs
    carried, emitted = varying_in_loop(body, _vary(held), carried or _vary(firsts), _vary(xs))
    # What the body only hands on is no carry, so that what depends on it leaves the loop.
    jaxpr = body_of(body)
    moving = [i for i in range(len(firsts)) if jaxpr.outvars[i] is not jaxpr.invars[len(held) + i]]
    loop, rebuilt = _open(scope, [firsts[i] for i in moving], [carried[i] for i in moving])

    def state(carries: list[View]) -> list[Operand]:
        return list(
            (dict(enumerate(firsts)) | dict(zip(moving, rebuilt(carries), strict=True))).values()
        )

    rows = jax.tree.map(loop.row_of, list(xs))
    outputs = scope.within(loop.body).call(body, [*held, *state(loop.carries), *rows])
    nexts, ys = jax.tree.leaves([outputs[i] for i in moving]), outputs[len(firsts) :]
    kept = list(zip(jax.tree.leaves(ys), _by_word(ys, emitted), strict=True))
    lasts, stacks = loop.close(nexts, length, kept, room)
    return state(lasts), jax.tree.unflatten(jax.tree.structure(ys), stacks)


def _scan(
    scope: "Scope",
    *operands: Operand,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: int,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: Any = None,
) -> list[Operand]:
    if not length:
        raise Declined("of no length")
    counts = {"num_consts": num_consts, "num_carry": num_carry, "ft_in": ft_in}
    num_consts, num_carry = scan_counts(counts)
    in_order = partial(jax.tree.map, lambda x: x.reversed(0) if reverse else x)
    held, rest = operands[:num_consts], operands[num_consts:]
    inputs = held, rest[:num_carry], in_order(rest[num_carry:])
    lasts, ys = scan(scope, jaxpr, inputs, constant(scope.region.root, length, INDEX), length)
    return lasts + in_order(ys)


def _fused_scan(
    scope: "Scope", *operands: Operand, step: Step, batches: Sequence[object], target: Target
) -> list[Operand]:
    """One within a larger kernel."""
    if batches:
        raise Declined("under vmap")
    length = constant(scope.region.root, step.length, INDEX)
    lasts, ys = scan(scope, step.jaxpr, step.parted(operands), length, step.length)
    return lasts + ys


def _while(
    scope: "Scope",
    *operands: Operand,
    cond_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_jaxpr: ClosedJaxpr,
    body_nconsts: int,
) -> list[Operand]:
    """It goes on while any run does. One that has finished keeps its state."""
    tested, rest = operands[:cond_nconsts], operands[cond_nconsts:]
    held, firsts = rest[:body_nconsts], rest[body_nconsts:]
    if shape_of(body_of(cond_jaxpr).outvars[0]):
        raise Declined("under vmap")
    carried, _ = varying_in_loop(body_jaxpr, _vary(held), _vary(firsts))
    (diverges,) = varying(cond_jaxpr, [*_vary(tested), *carried])

    def goes_on(within: "Scope", state: Operands) -> Any:
        (verdict,) = within.call(cond_jaxpr, [*tested, *state])
        return verdict & within.active if diverges and within.active else verdict  # type: ignore[operator]

    going = goes_on(scope, firsts)
    varies = [False, diverges, *(diverges or each for each in carried)]
    loop, rebuilt = _open(scope, [_in_any_run(going), going, *firsts], varies)
    _, going, *state = rebuilt(loop.carries)
    inside = scope.within(loop.body, going if diverges else None)
    new = inside.call(body_jaxpr, [*held, *state])
    new = jax.tree.map(partial(select, going), new, state) if diverges else new
    going = goes_on(inside, new)
    return rebuilt(loop.close(jax.tree.leaves([_in_any_run(going), going, new]))[0])[2:]


def _cond(scope: "Scope", index: View, *operands: Operand, branches: Sequence[Any]) -> Any:
    """As in XLA, an index that is out of range takes the last branch."""
    results = None
    for number, branch in reversed(list(enumerate(branches))):
        taken = index.equals(number) if results is not None else (index >= number) | (index < 0)
        found = _branch(scope, branch, operands, taken)
        results = found if results is None else jax.tree.map(partial(select, taken), found, results)
    return results


def _branch(scope: "Scope", branch: ClosedJaxpr, operands: Operands, taken: View) -> list[Operand]:
    """Its results where it is taken. One that is costly is a loop of one turn, or of none."""
    if _cost(body_of(branch)) <= _CHEAP_BRANCH:
        return scope.call(branch, operands)
    taken = taken & scope.active if scope.active else taken
    kinds: Any = branch.out_avals
    if any(jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key) for kind in kinds):
        raise Declined("that returns a key from a long branch")
    blanks = [constant(scope.region.root, 0, kind.dtype).spread(kind.shape) for kind in kinds]
    varies = [False, *varying(branch, _vary(operands))]
    loop, _ = _open(scope, [_in_any_run(taken), *blanks], varies)
    pinned = jax.tree.map(lambda x: apply("copy", x, within=loop.body), list(operands))
    found: Any = scope.within(loop.body, taken).call(branch, pinned)
    return list(loop.close([taken.like(False), *found])[0][1:])


def _cost(jaxpr: Jaxpr) -> float:
    """About how many entries it computes. A loop may not even end for a run that is not in it."""
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "scan"):
            return float("inf")
        total += 16 + sum(getattr(each.aval, "size", 0) for each in equation.outvars)
        total += sum(map(_cost, inner_jaxprs(equation)))
    return total


def _open(
    scope: "Scope", firsts: Operands, varies: Sequence[bool]
) -> tuple[OpenLoop, Callable[[list[View]], list[Any]]]:
    """A loop, and the function that puts its carries together again as keys and views."""
    leaves, structure = jax.tree.flatten(list(firsts))
    loop = OpenLoop(scope.region, leaves, _by_word(firsts, varies))
    return loop, partial(jax.tree.unflatten, structure)


def _in_any_run(condition: View) -> View:
    return reduced("or", condition, [0])


def _vary(operands: Operands) -> list[bool]:
    return [any(view.lane for view in jax.tree.leaves(each)) for each in operands]


def _by_word(operands: Operands, flags: Sequence[bool]) -> list[bool]:
    pairs = zip(operands, flags, strict=True)
    return [flag for each, flag in pairs for _ in jax.tree.leaves(each)]


RULES: dict[str, Callable[..., Any]] = {
    "scan": _scan,
    FUSED_SCAN: _fused_scan,
    "while": _while,
    "cond": _cond,
}
