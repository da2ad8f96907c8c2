"""Speed and memory benchmarks. Run them from the checkout: `make bench`."""
