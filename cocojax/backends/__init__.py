"""The two ways of playing a chunk of rounds: XLA's plain scan, and cocojax's own compiler.

The rest of the package imports only the names here, and gets a back end from `choose_backend`.
"""

from cocojax.backends.choice import (
    KERNELS,
    REFERENCE,
    Kernel,
    checked_kernel,
    choose_backend,
    comparator_target,
    compiler_on_cpu,
)
from cocojax.backends.interface import Backend, Rounds, Workload
from cocojax.backends.xla_options import CompilerOptions, cpu_options, options_for

__all__ = [
    "KERNELS",
    "REFERENCE",
    "Backend",
    "CompilerOptions",
    "Kernel",
    "Rounds",
    "Workload",
    "checked_kernel",
    "choose_backend",
    "comparator_target",
    "compiler_on_cpu",
    "cpu_options",
    "options_for",
]
