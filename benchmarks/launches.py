"""What an H100 would launch in a round, by its compiler: `python -m benchmarks.launches`.

A count is that of the whole sweep over its rounds, so work that is done once a chunk is included.
"""

from benchmarks import gpus
from benchmarks.contenders import library, plain_jax
from benchmarks.workloads import WORKLOADS, Workload


def demands(workload: Workload) -> dict[str, gpus.Demand]:
    """Those of a round. Ours have regret and certificates, and plain JAX's has neither."""
    found = {"plain JAX": gpus.demand(gpus.compiled(*plain_jax.program(workload)))}
    for kernel in ("xla", "fused"):
        block = gpus.block_of(*library.arguments(workload), kernel=kernel)
        found[kernel] = gpus.demand_of_sweep(block)
    return {label: demand.each_of(workload.horizon) for label, demand in found.items()}


def main() -> None:
    gpus.use_compiler_alone()
    print("| workload | kernel | launches a round | nested loops a round | temporary MB |")
    print("|---|---|--:|--:|--:|")
    for name, workload in WORKLOADS.items():
        for label, (launches, waits, temporary) in demands(workload).items():
            cells = name, label, f"{launches:.3g}", f"{waits:.0f}", f"{temporary / 1e6:.0f}"
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
