"""The NVIDIA GPU target: PTX that XLA launches, with a team of threads for each run."""
