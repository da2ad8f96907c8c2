"""Finds whether a jaxpr's results may depend on the arbitrary signs of eigenvectors.

The compiler's signs differ from LAPACK's. They cancel in V·f(Λ)·Vᵀ, but not in one column of V.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from cocojax.jax_internals.core import JaxprEqn
from cocojax.jax_internals.jaxprs import (
    AnyJaxpr,
    Value,
    body_of,
    evaluate,
    inner_jaxprs,
    operations,
    shape_of,
)

# For each axis of one array, the matching axis of another. None stands for a fixed index.
Axes = tuple[int | None, ...]

# Changing the sign of the operand changes only the sign of the result, or does not change it.
_ODD = ("neg", "sign", "copy", "stop_gradient", "convert_element_type")
_EVEN = ("abs", "square")


class _Form(NamedTuple):
    """What is known of an array.

    Attributes:
        signs: The arrays of arbitrary signs that are factors of it, each with the axes that index
            it. A factor that occurs twice cancels.
        diagonal: Two axes, if it is zero wherever their indices differ.
        counts: An axis, if each entry is its own index along it.
    """

    signs: frozenset[tuple[Hashable, Axes]] = frozenset()
    diagonal: Axes = ()
    counts: int | None = None
    is_zero: bool = False

    def moved(self, axes: Mapping[Any, int]) -> "_Form":
        """The form once its axes are renumbered. Only an axis of length 1 may be left out."""
        signs: frozenset[tuple[Hashable, Axes]] = frozenset()
        for source, own in self.signs:
            signs ^= {(source, tuple(map(axes.get, own)))}
        diagonal = tuple(map(axes.get, self.diagonal))
        return _Form(signs, diagonal * (None not in diagonal), axes.get(self.counts), self.is_zero)

    def has_signs_along(self, axes: Sequence[int]) -> bool:
        return any(axis in own for _, own in self.signs for axis in axes)


class _SignsMatter(Exception):
    """Signs reach an operation in which they are not known to cancel or to stay factors."""


def depends_on_signs(jaxpr: AnyJaxpr) -> bool:
    """False only if the signs are sure to cancel, in the jaxpr and in each of its loops' bodies."""
    if "eigh" not in operations(jaxpr):
        return False

    def apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        if any(map(depends_on_signs, inner_jaxprs(equation))):
            raise _SignsMatter
        first = _first_result(equation, list(map(_form_of, operands)))
        return [Value(_Form() if i else first, True) for i in range(len(equation.outvars))]

    body = body_of(jaxpr)
    inputs = [Value(_Form(), True)] * (len(body.constvars) + len(body.invars))
    try:
        results = evaluate(jaxpr, inputs[: len(body.invars)], apply)
    except _SignsMatter:
        return True
    return any(_form_of(each).signs for each in results)


def _form_of(value: Value) -> _Form:
    if value.batched:
        return value.array
    is_number = isinstance(value.array, int | float | np.ndarray | np.generic)
    return _Form(is_zero=is_number and not np.any(value.array))


def _first_result(equation: JaxprEqn, forms: list[_Form]) -> _Form:
    name, params = equation.primitive.name, equation.params
    if not (forms and equation.outvars):
        return _Form(counts=params["dimension"] if name == "iota" else None)
    first = forms[0]
    shapes, shape = list(map(shape_of, equation.invars)), shape_of(equation.outvars[0])
    long, new_long = ([i for i, n in enumerate(each) if n != 1] for each in (shapes[0], shape))
    if name in ("add", "sub", "add_any", "mul", "div", "select_n", "eq", "lt"):
        # An operand may be a scalar, or have an axis of length 1 that is broadcast.
        forms = [
            form.moved({axis: axis for axis, n in enumerate(own) if n == shape[axis]})
            for form, own in zip(forms, shapes, strict=True)
        ]
        return _elementwise(name, forms)
    if name in _ODD and (not first.signs or equation.outvars[0].aval.dtype.kind == "f"):  # type: ignore[attr-defined]
        return first._replace(counts=None)
    if name in _EVEN or (name == "integer_pow" and params["y"] % 2 == 0):
        return _Form()
    if name == "transpose":
        return first.moved({old: new for new, old in enumerate(params["permutation"])})
    if name == "broadcast_in_dim":
        return first.moved({axis: params["broadcast_dimensions"][axis] for axis in long})
    is_same_order = name == "squeeze" or (name == "reshape" and params["dimensions"] is None)
    if is_same_order and [shapes[0][i] for i in long] == [shape[i] for i in new_long]:
        return first.moved(dict(zip(long, new_long, strict=True)))
    if name in ("slice", "rev"):
        return _selected(first, params, shapes[0], shape)
    if name == "reduce_sum" and not first.has_signs_along(params["axes"]):
        kept = (axis for axis in range(len(shapes[0])) if axis not in params["axes"])
        return _Form(first.moved({old: new for new, old in enumerate(kept)}).signs)
    if name == "dot_general":
        return _product(forms, shapes, *params["dimension_numbers"])
    return _unsigned(equation, forms)


def _elementwise(name: str, forms: list[_Form]) -> _Form:
    first, second, *_ = forms
    if name == "mul":
        return _Form(first.signs ^ second.signs, first.diagonal or second.diagonal)
    if name == "div":
        return _Form(first.signs ^ second.signs)
    is_choice = name == "select_n"
    terms = [form for form in forms[is_choice:] if not form.is_zero]
    if len({form.signs for form in terms}) > 1 or (is_choice and first.signs):
        raise _SignsMatter
    if name in ("eq", "lt"):
        if first.signs or second.signs:
            raise _SignsMatter
        if name == "lt":
            return _Form(is_zero=first.counts is not None and second.is_zero)
        counted = first.counts, second.counts
        return _Form(diagonal=counted * (None not in counted and first != second))
    if (is_choice and first.is_zero) or (name == "add" and second.is_zero):
        return forms[is_choice]
    diagonal = first.diagonal if is_choice and second.is_zero else ()
    return _Form(terms[0].signs if terms else frozenset(), diagonal)


def _selected(form: _Form, params: Any, before: Sequence[int], after: Sequence[int]) -> _Form:
    """A slice or a reversal. The signs that it selects are a new array, unless they are all."""
    changed = [
        i for i, n in enumerate(before) if n != after[i] or i in params.get("dimensions", ())
    ]
    signs = frozenset(
        ((source, axes, str(params)) if set(axes) & {*changed} else source, axes)
        for source, axes in form.signs
    )
    return _Form(signs).moved({axis: axis for axis, n in enumerate(after) if n != 1})


def _product(forms: list[_Form], shapes: list[Any], summed: Any, batched: Any) -> _Form:
    """The form of a `dot_general`. The summed axes are numbered from −1 down."""
    moved, count = [], len(batched[0])
    for side, (form, shape) in enumerate(zip(forms, shapes, strict=True)):
        axes = {axis: i for i, axis in enumerate(batched[side])}
        axes |= {axis: -1 - i for i, axis in enumerate(summed[side])}
        free = [axis for axis in range(len(shape)) if axis not in axes]
        moved.append(form.moved(axes | {axis: count + i for i, axis in enumerate(free)}))
        count += len(free)
    terms, gone = _elementwise("mul", moved), range(-len(summed[0]), 0)
    axes = {axis: axis for axis in range(gone.start, count)}
    if terms.diagonal:  # The two indices are equal in every term that is not zero.
        low, high = sorted(terms.diagonal)  # type: ignore[type-var]
        axes[low] = high  # type: ignore[assignment]
    if (total := _Form(terms.signs).moved(axes)).has_signs_along(gone):
        raise _SignsMatter
    return total


def _unsigned(equation: JaxprEqn, forms: list[_Form]) -> _Form:
    """The form of any other result. The slope of an eigenvalue scatters it onto a diagonal."""
    name, params, first = equation.primitive.name, equation.params, forms[0]
    if any(form.signs for form in forms):
        raise _SignsMatter
    shape = shape_of(equation.outvars[0])
    if name == "eigh":
        axes = [axis if n != 1 else None for axis, n in enumerate(shape)]
        return _Form(frozenset({(object(), (*axes[:-2], axes[-1]))}))
    if name == "concatenate" and {form.counts for form in forms} == {0} and params["dimension"]:
        return _Form(counts=0)
    if name == "scatter-add" and first.is_zero and forms[1].counts == 0:
        numbers = params["dimension_numbers"]
        if numbers.inserted_window_dims == numbers.scatter_dims_to_operand_dims == (0, 1):
            return _Form(diagonal=(0, 1) * (shape[0] == shape[1]))
    return _Form()
