"""The paper's Table 1, measured. `python -m benchmarks.table1` rewrites docs/table1.md."""
