"""Online convex optimization with adversarial constraints, in JAX.

The public interface is what `__all__` lists here and in the submodules that it names.
"""

from cocojax import adversaries, covers, domains, functions, policies
from cocojax.configuration import configure
from cocojax.engine.outcome import Curves, Outcome, Status
from cocojax.engine.record import Record
from cocojax.engine.simulate import simulate
from cocojax.errors import InputError, RunWarning
from cocojax.geometry.functions import violation
from cocojax.guarantees import Assumption, Guarantee, Rate
from cocojax.protocols import AdaptiveAdversary, Adversary, Policy, Problem
from cocojax.sweeps.sweep import sweep
from cocojax.tuning import choose_beta

__version__ = "0.1.0"

__all__ = [
    "AdaptiveAdversary",
    "Adversary",
    "Assumption",
    "Curves",
    "Guarantee",
    "InputError",
    "Outcome",
    "Policy",
    "Problem",
    "Rate",
    "Record",
    "RunWarning",
    "Status",
    "adversaries",
    "choose_beta",
    "configure",
    "covers",
    "domains",
    "functions",
    "policies",
    "simulate",
    "sweep",
    "violation",
]
