"""Every workload on one kind of device: `python -m benchmarks.device [--device gpu]`."""
