"""Each module's `prepare(workload)` sets up the data and returns the function to be timed."""
