"""How a run ended, as a code and in words."""

import decimal
import enum
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator.choice import AVERAGE, DYNAMIC, FIXED, GIVEN
from cocojax.core.errors import RunWarning
from cocojax.core.pytree import Array, Flag


class Status(enum.IntEnum):
    """How a run ended. If several apply, the one listed last is given."""

    OK = 0
    #: A score is above its certified bound, which is kept. A theorem or its code is wrong.
    BOUND_EXCEEDED = 6
    #: No fixed action is within the budget. Regret is NaN; cost and CCV are right.
    INFEASIBLE = 1
    #: Values left the range that the policy assumes. The scores are right but have no bounds.
    OUT_OF_RANGE = 2
    #: The best cost was not found accurately enough. Regret is NaN; cost and CCV are right.
    NOT_CONVERGED = 3
    #: The adversary's `best_action` failed its check. Regret is NaN; cost and CCV are right.
    WRONG_BEST_ACTION = 7
    #: An action was outside the domain. The scores are those of the actions as played.
    OUTSIDE_DOMAIN = 8
    #: A cost, a constraint or an action was NaN or infinite.
    NON_FINITE = 4
    #: A traced parameter, of a player or of a round's functions, was outside its limits.
    INVALID_PARAMETER = 5


_EXPLANATIONS = {
    Status.BOUND_EXCEEDED: (
        "A score is above its certified bound{where}. If the functions are convex, the theorem or "
        "its code is wrong: check in float64, and report it."
    ),
    Status.INFEASIBLE: (
        "No fixed action is feasible{where}, so regret is NaN; cost and CCV are valid. "
        "The smallest feasible budget is {budget} (a policy's budget=, or --budget). "
        'For constraints that need hold only in the long run, use comparator="average".'
    ),
    Status.OUT_OF_RANGE: (
        "Values left the range that the policy assumes{where}, so no bound is certified. "
        "State the adversary's true cost_range and max_violation, and pass rescale=True; or "
        "correct any loss_bounds."
    ),
    Status.NOT_CONVERGED: (
        "The search for the best action did not converge{where}, so regret is NaN; cost and CCV "
        "are valid. Check that the functions are convex and finite on the whole domain. If "
        "rounding leaves the best cost in doubt, use float64 or relax the constraints a little."
    ),
    Status.WRONG_BEST_ACTION: (
        "The adversary's best_action is outside the domain, over the budget or beaten by another "
        "action{where}, so regret is NaN; cost and CCV are valid. Correct that method, or remove "
        "it to have the action searched for."
    ),
    Status.OUTSIDE_DOMAIN: (
        "The policy played an action outside the domain{where}, so its scores cannot be compared "
        "with others. Pass the action through domain.project, and build any cover on that domain."
    ),
    Status.NON_FINITE: (
        "A cost, constraint or action was NaN or infinite{where}. "
        "Record(actions=True) shows the round; an overflow may go away in float64, and a "
        "policy's inner solver may need more inner_steps."
    ),
    Status.INVALID_PARAMETER: (
        "A parameter was outside its limits{where}. Check the policy's and the adversary's "
        "parameters, and that no function has a negative weight."
    ),
}
_FOR_COMPARATOR = {
    (Status.INFEASIBLE, AVERAGE): (
        "No fixed action meets the constraints on average{where}, so regret is NaN; cost and CCV "
        "are valid. The smallest feasible budget is {budget}."
    ),
    (Status.INFEASIBLE, DYNAMIC): (
        "Some round has no feasible action{where}, so regret is NaN; cost and CCV are valid. Relax "
        "the constraints, or use another comparator."
    ),
    (Status.WRONG_BEST_ACTION, GIVEN): (
        "The comparator is outside the domain{where}, so regret is NaN; cost and CCV are valid. "
        "Pass it through domain.project."
    ),
}


def status_of(applies: Mapping[Status, Flag]) -> jax.Array:
    """Of the statuses that apply, the one that is listed last."""
    status = jnp.int8(Status.OK)
    for candidate in filter(applies.__contains__, Status):
        status = jnp.where(applies[candidate], jnp.int8(candidate), status)
    return status


def explanations(status: Array, min_budget: Array, comparator: str) -> Iterator[str]:
    """A message for each status, other than OK, that occurs among one run or many."""
    if not hasattr(status, "dask"):  # A lazy array is never held whole.
        status, min_budget = np.asarray(status), np.asarray(min_budget)
    if not status.any():
        return
    for kind, explanation in _EXPLANATIONS.items():
        if count := int((failed := status == kind).sum()):
            where = f" in {count} of {status.size} runs" if status.size > 1 else ""
            explanation = _FOR_COMPARATOR.get((kind, comparator), explanation)
            budget: Any = np.asarray(np.where(failed, min_budget, -np.inf).max(), min_budget.dtype)[
                ()
            ]
            yield explanation.format(where=where, budget=_rounded_up(budget))


def warn_of_failures(
    status: Array, min_budget: Array, comparator: str = FIXED, stacklevel: int = 3
) -> None:
    for message in explanations(status, min_budget, comparator):
        warnings.warn(message, RunWarning, stacklevel=stacklevel)


def _rounded_up(budget: np.floating) -> str:
    """The budget to six digits, rounded up so that it is enough when it is typed back in."""
    least = float(budget) * (1 - 2 * float(np.finfo(budget.dtype).eps))
    return f"{float(decimal.Context(6, decimal.ROUND_CEILING).create_decimal(least)):.6g}"
