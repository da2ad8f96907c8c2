"""What a policy's theorem claims, and what it assumes."""

import dataclasses
import enum
from typing import Any, Literal, NamedTuple

from cocojax.protocols import Problem
from cocojax.pytree import Scalar
from cocojax.validation import at_most

Metric = Literal["ccv", "signed_violation", "squared_violation"]


class Assumption(enum.StrEnum):
    """What a guarantee may need, beyond convex Lipschitz functions and a feasible action."""

    #: The constraints are the same in every round.
    FIXED_CONSTRAINTS = "fixed constraints"
    #: Some action meets every constraint with slack.
    SLATER = "Slater's condition"
    #: The costs and constraints are smooth and non-negative on all of R^d.
    SMOOTH = "smooth functions"
    #: The costs are as strongly convex as the policy's `strong_convexity` says.
    STRONGLY_CONVEX = "strongly convex costs"
    #: Each round gives a cost and a violation for each expert.
    EXPERTS = "experts"


class Rate(NamedTuple):
    """An order of growth, and its power of T without logarithms. That is NaN if it has none."""

    text: str
    exponent: float


ROOT_T = Rate("O(√T)", 0.5)
PAPER = "Sinha and Vaze, 2025"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Guarantee:
    """A policy's claim, given by its attribute `guarantee`.

    Attributes:
        regret: How regret grows, if that is bounded.
        violation: How `metric` grows, if that is bounded.
        metric: The field of the outcome that `violation` bounds.
        assumptions: What the claim needs.
        reference: Where the rule comes from.
        provenance: How the rule was checked: "paper" (against its text), "second-hand" (from a
            later paper or public code) or "recalled" (against no text).
    """

    regret: Rate | None = None
    violation: Rate | None = None
    metric: Metric = "ccv"
    assumptions: tuple[Assumption, ...] = ()
    reference: str = ""
    provenance: str = ""


def paper_guarantee(beta: Scalar, regret: str, ccv: str, *assumptions: Assumption) -> Guarantee:
    """Algorithms 1 to 3 have the same powers of T."""
    return Guarantee(
        regret=Rate(regret, max(0.5, float(beta))),
        violation=Rate(ccv, 1 - float(beta)),
        assumptions=assumptions,
        reference=PAPER,
        provenance="paper",
    )


def is_stated(assumption: Assumption, policy: Any, problem: Problem) -> Any:
    """Whether `problem` says that the assumption holds. The answer may be traced."""
    if assumption is Assumption.STRONGLY_CONVEX:
        claimed, known = getattr(policy, "strong_convexity", None), problem.strong_convexity
        return known is not None and (known > 0 if claimed is None else at_most(claimed, known))
    return {
        Assumption.FIXED_CONSTRAINTS: problem.fixed_constraints,
        Assumption.SLATER: problem.slater,
        Assumption.SMOOTH: problem.self_bounding,
        Assumption.EXPERTS: problem.on_experts,
    }[assumption]
