"""The ellipsoid method for the offline problem, from values and subgradients alone.

It needs no smoothness and no interior point, and its gap is proved: the ellipsoid always contains
every point that could still be better. Evaluating all T rounds is the expensive part, so past cuts
are kept, and the oracle is called only at a centre that satisfies them all.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator.cuts import KeptCuts
from cocojax.comparator.hindsight import Solution, promised_accuracy
from cocojax.comparator.offline import Offline
from cocojax.comparator.oracle import domain_cut, oracle, point_to_ask
from cocojax.comparator.rounding import data_rounding, sizes_at
from cocojax.core.pytree import Arrays, Flag, working_dtype
from cocojax.geometry.convex_set import ConvexSet, reaches_of
from cocojax.numerics.safe import safe_divide, safe_norm

# The target gap is a fraction of the objective, plus a fraction of the size of its terms.
_TARGET_GAPS = {np.dtype(np.float32): (1e-7, 1e-8), np.dtype(np.float64): (1e-10, 4e-15)}
# For a derivative. A minimiser's error is about the square root of its value's error.
_FINE_TARGET_GAPS = {np.dtype(np.float32): (1e-10, 1e-10), np.dtype(np.float64): (1e-14, 4e-15)}


class _Search(NamedTuple):
    """The ellipsoid is {center + axes·u : |u| ≤ 1}.

    It contains every feasible point whose objective is below `level`.

    Attributes:
        cuts: None if the oracle is as cheap as the kept cuts would be.
        terms: The size of the objective's terms at the best point.
        strict_value: The least objective at a point that met the constraints with no slack.
        empty: Whether no such point is left, which ends the search.
    """

    center: jax.Array
    axes: jax.Array
    cuts: KeptCuts | None
    best: jax.Array
    value: jax.Array
    terms: jax.Array
    strict_value: jax.Array
    level: jax.Array
    steps: jax.Array
    empty: jax.Array


def minimise(
    offline: Offline, slack: jax.Array, skip: Flag, fine: bool, keeps_cuts: bool
) -> Solution:
    """Each constraint is relaxed by `slack` times its terms, so that a feasible set has a volume.

    With `skip`, which may be traced, no work is done. With `fine`, the point is accurate enough
    for a derivative.
    """
    domain, dtype = offline.domain, working_dtype()
    center, axes = jnp.asarray(domain.center), _first_axes(domain)
    rank, targets = axes.shape[1], (_FINE_TARGET_GAPS if fine else _TARGET_GAPS)[dtype]
    # The least violation must be accurate, since a user will pass it back as a budget.
    of_value, of_terms = jnp.where(
        offline.least_violation, *map(jnp.array, (_FINE_TARGET_GAPS[dtype], targets))
    )

    def deepest_cut(search: _Search) -> Arrays:
        """The normal, depth and index of the most violated kept cut. The domain's index is −1."""
        of_domain = *_normalised(*domain_cut(domain, search.center)), jnp.int32(-1)
        if search.cuts is None:
            return of_domain
        kept = search.cuts.deepest(search.center, search.level)
        return jax.tree.map(
            partial(jnp.where, of_domain[1] > jax.nn.relu(kept[1])), of_domain, kept
        )

    def unfinished(search: _Search) -> jax.Array:
        return ~search.empty & (search.steps < _step_limit(rank))

    def cut(pending: tuple[_Search, Arrays]) -> tuple[_Search, Arrays]:
        search, (normal, depth, index) = pending
        cuts = search.cuts and search.cuts.used(index, search.steps)
        search = _shrunk(search._replace(cuts=cuts), normal, depth)
        return search, deepest_cut(search)

    def to_beat(search: _Search) -> jax.Array:
        """The cost above which it does not matter whether a point is feasible."""
        small = 0 if fine else promised_accuracy() / 100 * jnp.abs(search.value)
        saves_little = search.strict_value - search.value <= small
        return jnp.where(saves_little, search.value, search.strict_value)

    def ask(search: _Search) -> _Search:
        x, asked = search.center, point_to_ask(offline, search.center)
        answer = oracle(offline, asked, slack, limit := to_beat(search))
        outward, distance = _normalised(answer.constraint - answer.tolerance, answer.normal)
        downhill, gradient_norm = (
            _normalised(answer.objective, answer.gradient)[0],
            safe_norm(answer.gradient),
        )
        feasible, terms = distance == 0, safe_norm(answer.gradient * sizes_at(domain, x))
        improved = feasible & (answer.objective < search.value)
        lowered = answer.objective - of_value * jnp.abs(answer.objective) - of_terms * terms
        level = jnp.where(improved, jnp.minimum(search.level, lowered), search.level)
        is_checked = ~(answer.objective > limit)
        strict = jnp.where(is_checked & (answer.constraint <= 0), answer.objective, jnp.inf)

        depth = jnp.where(feasible, (answer.objective - level) / gradient_norm, distance)
        depth = jnp.where(feasible & (gradient_norm == 0), jnp.inf, depth)
        slope, normal = (
            jnp.where(feasible, 1 / gradient_norm, 0),
            jnp.where(feasible, downhill, outward),
        )
        # Other points may have larger terms, and so more slack. A kept cut must not remove them.
        further = slack * safe_norm(normal * safe_norm(search.axes))
        offset = normal @ x - jnp.where(feasible, answer.objective * slope, distance - further)
        search = search._replace(
            cuts=search.cuts and search.cuts.with_cut(normal, offset, slope, search.steps),
            best=jnp.where(improved, asked, search.best),
            value=jnp.where(improved, answer.objective, search.value),
            terms=jnp.where(improved, terms, search.terms),
            strict_value=jnp.minimum(search.strict_value, strict),
            level=level,
        )
        search = _shrunk(search, normal, depth)
        search, _ = jax.lax.while_loop(
            lambda pending: unfinished(pending[0]) & (pending[1][1] > 0),
            cut,
            (search, deepest_cut(search)),
        )
        return search

    far = jnp.asarray(jnp.inf, dtype)
    start = _Search(
        center=center,
        axes=axes,
        cuts=KeptCuts.blank(center.size, rank) if keeps_cuts else None,
        best=center,
        value=far,
        terms=jnp.zeros(()),
        strict_value=far,
        level=far,
        steps=jnp.int32(0),
        empty=jnp.asarray(skip),
    )
    with jax.default_matmul_precision("highest"):
        end = jax.lax.while_loop(unfinished, ask, start)
    value = jnp.where(end.empty, end.value, far)
    negligible = 4 * data_rounding() * end.terms
    gap, saving = value - end.level, end.strict_value - value
    return Solution(end.best, value, gap, saving, negligible, end.empty)


def _first_axes(domain: ConvexSet) -> jax.Array:
    """The axes of a ball around the domain, or of an ellipsoid around its box if smaller."""
    span, radius = domain.span(), domain.farthest(jnp.asarray(domain.center))
    of_box = span.shape[1] ** 0.5 * (reaches_of(domain) @ jnp.abs(span))
    lengths = jnp.where(jnp.mean(jnp.log(of_box)) < jnp.log(radius), of_box, radius)
    return 1.001 * lengths[None] * span


def _step_limit(rank: int) -> int:
    """A step takes at least 1/(2(n + 1)) from the log-volume. This shrinks every axis by e⁻⁸⁰."""
    return 160 * rank * (rank + 1)


def _normalised(value: jax.Array, gradient: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The unit gradient, and the distance along it to where the tangent is zero."""
    largest = jnp.max(jnp.abs(gradient))
    scaled = gradient * safe_divide(1.0, largest)  # Its square does not underflow.
    shrink = 1 / jnp.maximum(safe_norm(scaled), 1)
    return scaled * shrink, jnp.where(value <= 0, 0, value / largest * shrink)


def _shrunk(search: _Search, normal: jax.Array, depth: jax.Array) -> _Search:
    """The smallest ellipsoid around what a cut leaves. The centre violates the cut by `depth`."""
    n = search.axes.shape[1]
    stretched = normal @ search.axes
    width = safe_norm(stretched)
    share, direction = depth / width, stretched * (1 / width)
    along = n * (1 - share) / (n + 1)
    across = n * jnp.sqrt((1 - share**2) / (n**2 - 1)) if n > 1 else along
    step = search.axes @ direction
    return search._replace(
        center=search.center - (1 + n * share) / (n + 1) * step,
        axes=across * search.axes + (along - across) * jnp.outer(step, direction),
        # A NaN from the oracle ends the search, unconverged.
        steps=jnp.where(jnp.isnan(depth), _step_limit(n), search.steps + 1),
        empty=depth >= width,
    )
