"""Bringing a player back within its limits, after a step of a user's own optimizer."""

import math

import jax
import jax.numpy as jnp

from cocojax.core.pytree import T
from cocojax.core.validation import FINITE, Limits
from cocojax.search.coordinates import parameters

# How far inside an open end a value is put: this share of a bounded range, or else this much.
_MARGIN = 1e-3


def clip_to_limits(player: T) -> T:
    """The player with each parameter that is out of range moved to the nearest end of its range.

    Call it after each update in your own training loop. It works under `jit`, and on any pytree
    that holds built-in players, functions or both. Your own classes' fields have no limits.

    A value goes 0.001 inside an end that is not allowed, such as 0 for `c`. NaN stays NaN. A rule
    that ties several fields, such as a planted point's lying in its domain, is not enforced.

    Args:
        player: A policy or an adversary.

    Examples:
        >>> import cocojax as cj
        >>> import jax
        >>> stepped = jax.tree.map(lambda x: x - 0.25, cj.policies.LyapunovHedge(beta=0.75))
        >>> policy = cj.clip_to_limits(stepped)
        >>> stepped.budget, float(policy.budget), float(policy.beta)
        (-0.25, 0.0, 0.5)
    """
    leaves, structure = jax.tree.flatten(player)
    for parameter in parameters(player).values():
        if parameter.limits != FINITE:
            leaves[parameter.leaf] = _clipped(parameter.value, parameter.limits)
    return jax.tree.unflatten(structure, leaves)


def _clipped(value: jax.Array, limits: Limits) -> jax.Array:
    low, high, open_below, open_above = limits
    margin = _MARGIN * (high - low if math.isfinite(high - low) else 1)
    inside = jnp.clip(value, low + margin * open_below, high - margin * open_above)
    return jnp.where(limits.admit(value), value, inside)
