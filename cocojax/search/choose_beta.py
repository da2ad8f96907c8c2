"""Choosing β from a limit on CCV."""

import dataclasses
from typing import Any

import jax
import numpy as np

from cocojax.engine.preparation import check_fit, check_policy, checked_problem, prepared
from cocojax.errors import InputError
from cocojax.kernels.tradeoff import only_if
from cocojax.protocols import Adversary
from cocojax.pytree import Array, Scalar
from cocojax.validation import NON_NEGATIVE, checked_number

_GRID = 1025
_REFINEMENTS = 3


def choose_beta(
    policy: Any,
    adversary: Adversary,
    ccv_limit: float,
    horizon: int | None = None,
    *,
    rescale: bool = False,
) -> float:
    """The smallest β whose certified CCV is within `ccv_limit`. No round is played.

    A smaller β has a smaller regret bound, so this is the best β that the limit allows. The
    policy's other parameters are kept. Like the bound, it assumes that an action is feasible.

    Raises:
        InputError: If no β will do. The message gives the least CCV that can be certified.

    >>> import cocojax as cj
    >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
    >>> round(cj.choose_beta(policy, adversary, ccv_limit=2000), 3)
    0.859
    """
    ccv_limit = checked_number("ccv_limit", ccv_limit, NON_NEGATIVE)
    check_policy(policy)
    problem = checked_problem(adversary, horizon, rescale)
    check_fit(policy, problem)
    if not (hasattr(policy, "beta") and hasattr(policy, "bounds")):
        raise InputError(
            f"{type(policy).__name__} has no beta with a certified CCV. Use Algorithm 1, 2 or 3."
        )

    policy = prepared(policy, problem)

    @jax.vmap
    def ccv_bound(beta: Array) -> Scalar:
        return only_if(problem.trusted, dataclasses.replace(policy, beta=beta).bounds(problem)).ccv

    betas = np.linspace(0, 1, _GRID)
    bounds = np.asarray(ccv_bound(betas))
    # Leave room for the rounding of the same bound in another compiled program.
    limit = ccv_limit * (1 - 16 * float(np.finfo(bounds.dtype).eps))
    if not (bounds <= limit).any():
        raise InputError(_shortfall(betas, bounds, ccv_limit))
    # Nested grids, not bisection: with a lowered c the bound rises again, then ceases to hold.
    for _ in range(_REFINEMENTS):
        first = int(np.argmax(bounds <= limit))
        betas = np.linspace(betas[max(first - 1, 0)], betas[first], _GRID)
        bounds = np.asarray(ccv_bound(betas))
    return float(betas[np.argmax(bounds <= limit)])


def _shortfall(betas: np.ndarray, bounds: np.ndarray, ccv_limit: float) -> str:
    if np.isnan(bounds).all():
        return (
            "No beta has a certified CCV on this problem. "
            "Use the default c, and functions that the policy's theorem covers."
        )
    best = np.nanargmin(bounds)
    return (
        f"No beta certifies a CCV of {ccv_limit:g} or less. The least certified CCV is "
        f"{bounds[best]:.6g}, at beta = {betas[best]:.4g}. Raise ccv_limit, or use sweep to see "
        "the actual CCV, which is often far below its bound."
    )
