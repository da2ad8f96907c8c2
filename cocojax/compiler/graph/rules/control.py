"""Rules for scan, while and cond. Runs execute them in lockstep, and each keeps its own results."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.costs import cost_of
from cocojax.compiler.graph.loops import OpenLoop
from cocojax.compiler.graph.nodes import Region
from cocojax.compiler.graph.rules.random_numbers import Key, Operand
from cocojax.compiler.graph.views import INDEX, View, constant, pinned, reduced, select
from cocojax.compiler.scan.step import Step, Target
from cocojax.compiler.varying import FUSED_SCAN, varying, varying_in_loop
from cocojax.jax_internals.core import ClosedJaxpr, Jaxpr
from cocojax.jax_internals.jaxprs import body_of, equations, has_loop, scan_counts, shape_of

if TYPE_CHECKING:
    from cocojax.compiler.graph.translation import Scope

Operands = Sequence[Operand]

# A branch with a `_cost` of up to 2048 is cheaper to compute than to skip.
_MAX_CHEAP_BRANCH = 2**11


def scan(
    scope: "Scope",
    body: ClosedJaxpr,
    inputs: tuple[Operands, Operands, Operands],
    length: View,
    capacity: int,
    carried: Sequence[bool] | None = None,
) -> tuple[list[Operand], list[Operand]]:
    """Translate a scan. Returns the final carries and the stacked outputs.

    Args:
        scope: The scope that contains the loop.
        body: A jaxpr that takes the three groups of inputs.
        inputs: The consts, the initial carries, and the arrays that are scanned over.
        length: The number of iterations, which may be a run-time value.
        capacity: The static number of rows to allocate for each output.
        carried: Which initial carries to treat as differing between runs. By default, those that
            do.
    """
    consts, inits, xs = inputs
    carried, emitted = varying_in_loop(body, _vary(consts), carried or _vary(inits), _vary(xs))
    # A carry that the body only forwards is a const, so that what depends on it can be hoisted.
    jaxpr = body_of(body)
    moving = [i for i in range(len(inits)) if jaxpr.outvars[i] is not jaxpr.invars[len(consts) + i]]
    loop, rebuilt = _open(scope, [inits[i] for i in moving], [carried[i] for i in moving])

    def state(carries: list[View]) -> list[Operand]:
        return list(
            (dict(enumerate(inits)) | dict(zip(moving, rebuilt(carries), strict=True))).values()
        )

    rows = jax.tree.map(loop.row_of, list(xs))
    outputs = scope.within(loop.body).call(body, [*consts, *state(loop.carries), *rows])
    updates, ys = jax.tree.leaves([outputs[i] for i in moving]), outputs[len(inits) :]
    kept = list(zip(jax.tree.leaves(ys), _per_view(ys, emitted), strict=True))
    finals, stacks = loop.close(updates, length, kept, capacity)
    return state(finals), jax.tree.unflatten(jax.tree.structure(ys), stacks)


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
    consts, rest = operands[:num_consts], operands[num_consts:]
    inputs = consts, rest[:num_carry], in_order(rest[num_carry:])
    finals, ys = scan(scope, jaxpr, inputs, constant(scope.region.root, length, INDEX), length)
    return finals + in_order(ys)


def _fused_scan(
    scope: "Scope", *operands: Operand, step: Step, batches: Sequence[object], target: Target
) -> list[Operand]:
    """The rule for cocojax's own scan primitive, when it is nested in a larger kernel."""
    if batches:
        raise Declined("under vmap")
    length = constant(scope.region.root, step.length, INDEX)
    finals, ys = scan(scope, step.jaxpr, step.parted(operands), length, step.length)
    return finals + ys


def _while(
    scope: "Scope",
    *operands: Operand,
    cond_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_jaxpr: ClosedJaxpr,
    body_nconsts: int,
) -> list[Operand]:
    """The loop continues while any run's condition holds. A finished run keeps its state.

    Under a `vmap` within a run the condition is an array, with the leading axes of every carry.
    """
    cond_consts, rest = operands[:cond_nconsts], operands[cond_nconsts:]
    consts, inits = rest[:body_nconsts], rest[body_nconsts:]
    mapped = range(len(shape_of(body_of(cond_jaxpr).outvars[0])))
    carried, _ = varying_in_loop(body_jaxpr, _vary(consts), _vary(inits))
    (diverges,) = varying(cond_jaxpr, [*_vary(cond_consts), *carried])

    def condition(within: "Scope", state: Operands) -> Any:
        (holds,) = within.call(cond_jaxpr, [*cond_consts, *state])
        return holds & within.active if diverges and within.active else holds  # type: ignore[operator]

    def unless_finished(new: View, old: View) -> View:
        return select(going.broadcast(old.shape, mapped), new, old)

    going = condition(scope, inits)
    varies = [False, diverges, *(diverges or each for each in carried)]
    loop, rebuilt = _open(scope, [_in_any_run(going), going, *inits], varies)
    _, going, *state = rebuilt(loop.carries)
    inside = scope.within(loop.body, reduced("or", going, mapped) if diverges else None)
    new = inside.call(body_jaxpr, [*consts, *state])
    new = jax.tree.map(unless_finished, new, state) if diverges or mapped else new
    going = condition(inside, new)
    return rebuilt(loop.close(jax.tree.leaves([_in_any_run(going), going, new]))[0])[2:]


def _cond(scope: "Scope", index: View, *operands: Operand, branches: Sequence[Any]) -> Any:
    """As in XLA, an index that is out of range takes the last branch."""
    cheap, costly, last = None, [], len(branches) - 1
    for number, branch in reversed(list(enumerate(branches))):
        taken = index.equals(number) if number < last else (index >= number) | (index < 0)
        if _cost(body_of(branch)) > _MAX_CHEAP_BRANCH:
            costly.append((branch, taken))
        else:
            found = scope.call(branch, operands)
            cheap = jax.tree.map(partial(select, taken), found, cheap) if cheap else found
    results = first = cheap or _placeholders(index.root, branches[0].out_avals, operands)
    for branch, taken in costly:
        results = _costly_branch(scope, branch, operands, taken, first, results)
    return results


def _costly_branch(
    scope: "Scope",
    branch: ClosedJaxpr,
    operands: Operands,
    taken: View,
    first: Operands,
    others: Operands,
) -> list[Operand]:
    """A branch's results in the runs where it is `taken`, and `others` in the rest.

    It becomes a loop of one iteration, or of none if no run takes it. In the runs that take it,
    `others` are still equal to `first`, so an operand among those can be changed in place.
    """
    active, diverges = taken & scope.active if scope.active else taken, bool(taken.lane_stride)
    flags = zip(varying(branch, _vary(operands)), _vary(others), strict=True)
    varies = [False, *(diverges or any(pair) for pair in flags)]
    loop, rebuilt = _open(scope, [_in_any_run(active), *others], varies)
    pairs = zip(jax.tree.leaves(first), loop.carries[1:], strict=True)
    carried = {x: carry for x, carry in pairs if x.lane_stride or not carry.lane_stride}
    inputs = jax.tree.map(lambda x: carried.get(x) or pinned(x, loop.body), list(operands))
    found = jax.tree.leaves(scope.within(loop.body, active).call(branch, inputs))
    if diverges:
        found = list(map(partial(select, taken), found, loop.carries[1:]))
    return rebuilt(loop.close([taken.like(False), *found])[0])[1:]


def _placeholders(root: Region, avals: Sequence[Any], operands: Operands) -> list[Operand]:
    """Values for a branch to replace: where possible an operand, which it may only be updating."""
    spare, found = [each for each in operands if isinstance(each, View)], list[Operand]()
    for aval in avals:
        is_key = jax.dtypes.issubdtype(aval.dtype, jax.dtypes.prng_key)
        zeros = constant(root, 0, "uint32" if is_key else aval.dtype).broadcast(aval.shape)
        alike = [i for i, x in enumerate(spare) if (x.shape, x.dtype) == (zeros.shape, zeros.dtype)]
        found.append(Key(zeros, zeros) if is_key else spare.pop(alike[0]) if alike else zeros)
    return found


def _cost(jaxpr: Jaxpr) -> float:
    """About how many instructions a jaxpr takes, if each is for one entry.

    A loop counts as infinite, since it may never end for a run that does not take its branch.
    """
    if has_loop(jaxpr):
        return float("inf")
    total = 0
    for equation in equations(jaxpr):
        sizes = (getattr(each.aval, "size", 0) for each in (*equation.invars, *equation.outvars))
        total += 16 + cost_of(equation.primitive.name) * max(sizes, default=0)
    return total


def _open(
    scope: "Scope", inits: Operands, varies: Sequence[bool]
) -> tuple[OpenLoop, Callable[[list[View]], list[Any]]]:
    """Open a loop. Also returns the function that regroups its flat carries as keys and views."""
    leaves, structure = jax.tree.flatten(list(inits))
    loop = OpenLoop(scope.region, leaves, _per_view(inits, varies))
    return loop, partial(jax.tree.unflatten, structure)


def _in_any_run(condition: View) -> View:
    return reduced("or", condition, range(len(condition.shape) + 1))


def _vary(operands: Operands) -> list[bool]:
    """Whether each operand differs between runs."""
    return [any(view.lane_stride for view in jax.tree.leaves(each)) for each in operands]


def _per_view(operands: Operands, flags: Sequence[bool]) -> list[bool]:
    """One flag for each view, from one for each operand. A key is two views."""
    pairs = zip(operands, flags, strict=True)
    return [flag for each, flag in pairs for _ in jax.tree.leaves(each)]


RULES: dict[str, Callable[..., Any]] = {
    "scan": _scan,
    FUSED_SCAN: _fused_scan,
    "while": _while,
    "cond": _cond,
}
