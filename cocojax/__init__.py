"""Online convex optimization with adversarial constraints, in JAX.

The public interface is what `__all__` lists here and in the submodules that it names.
"""

from cocojax import adversaries, covers, domains, functions, policies, protocols
from cocojax.certificates.premises import Premises
from cocojax.certificates.withheld import Withheld
from cocojax.comparison.compare import Comparison, compare
from cocojax.comparison.conformance import check_conformance
from cocojax.comparison.growth import growth_rates
from cocojax.comparison.report import Report
from cocojax.comparison.rivals import rivals
from cocojax.comparison.summary import summary
from cocojax.configuration import configure
from cocojax.engine.outcome import Curves, Outcome
from cocojax.engine.record import Record
from cocojax.engine.simulate import simulate
from cocojax.engine.status import Status
from cocojax.errors import ConformanceError, HostLost, InputError, RunWarning
from cocojax.experiments.experiment import Experiment
from cocojax.geometry.functions import violation
from cocojax.live import Learner
from cocojax.protocols import AdaptiveAdversary, Adversary, Policy, Problem
from cocojax.protocols.guarantees import Assumption, Bounds, Certificate, Evidence, Guarantee, Rate
from cocojax.search.attack import Attack, attack
from cocojax.search.choose_beta import choose_beta
from cocojax.search.tune import Tuning, tune
from cocojax.storage.result_files import load, save
from cocojax.sweeps.sweep import sweep, sweep_horizons
from cocojax.tables.reading import read_table, read_tables
from cocojax.version import __version__ as __version__

__all__ = [
    "AdaptiveAdversary",
    "Adversary",
    "Assumption",
    "Attack",
    "Bounds",
    "Certificate",
    "Comparison",
    "ConformanceError",
    "Curves",
    "Evidence",
    "Experiment",
    "Guarantee",
    "HostLost",
    "InputError",
    "Learner",
    "Outcome",
    "Policy",
    "Premises",
    "Problem",
    "Rate",
    "Record",
    "Report",
    "RunWarning",
    "Status",
    "Tuning",
    "Withheld",
    "adversaries",
    "attack",
    "check_conformance",
    "choose_beta",
    "compare",
    "configure",
    "covers",
    "domains",
    "functions",
    "growth_rates",
    "load",
    "policies",
    "protocols",
    "read_table",
    "read_tables",
    "rivals",
    "save",
    "simulate",
    "summary",
    "sweep",
    "sweep_horizons",
    "tune",
    "violation",
]
