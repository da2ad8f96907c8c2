"""The public `sweep`, after `configure()`."""

from collections.abc import Callable

import cocojax as cj
from benchmarks.contenders import unconfigured
from benchmarks.workloads import Scores, Workload


def prepare(workload: Workload) -> Callable[[], Scores]:
    cj.configure()
    return unconfigured.prepare(workload)
