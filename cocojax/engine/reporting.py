"""Warnings for runs whose status is not OK."""

import decimal
import warnings

import numpy as np

from cocojax.engine.outcome import Status
from cocojax.errors import RunWarning
from cocojax.pytree import Array

_EXPLANATIONS = {
    Status.INFEASIBLE: (
        "No fixed action is feasible{where}, so regret is NaN; cost and CCV still hold. "
        "The smallest budget that would do is {budget} (a policy's budget=, or --budget)."
    ),
    Status.OUT_OF_RANGE: (
        "Values left the range that the policy assumes{where}, so no bound is certified. "
        "Check the adversary's stated range, and any loss_bounds; or pass rescale=True."
    ),
    Status.NOT_CONVERGED: (
        "The search for the best action did not converge{where}, so regret is NaN; cost and CCV "
        "still hold. Check that the functions are convex and finite, or use float64."
    ),
    Status.NON_FINITE: (
        "A cost, constraint or action was NaN or infinite{where}. "
        "Record(actions=True) shows the round; an overflow may go away in float64, and a "
        "policy's inner programme may need more inner_steps."
    ),
    Status.INVALID_PARAMETER: "A parameter was outside its limits{where}.",
}


def warn_of_failures(status: Array, min_budget: Array) -> None:
    """Warn once for each status, other than OK, among one run or many."""
    status, min_budget = np.asarray(status), np.asarray(min_budget)
    for kind, explanation in _EXPLANATIONS.items():
        if (failed := status == kind).any():
            where = f" in {failed.sum()} of {status.size} runs" if status.size > 1 else ""
            message = explanation.format(where=where, budget=_rounded_up(min_budget[failed].max()))
            warnings.warn(message, RunWarning, stacklevel=3)


def _rounded_up(budget: np.floating) -> str:
    """Six digits that are enough when typed back in. Feasibility forgives the last bits."""
    least = float(budget) * (1 - 2 * float(np.finfo(budget.dtype).eps))
    return f"{float(decimal.Context(6, decimal.ROUND_CEILING).create_decimal(least)):.6g}"
