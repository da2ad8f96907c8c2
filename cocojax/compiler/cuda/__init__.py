"""The target for an NVIDIA GPU: PTX that XLA launches, with a team of threads for each run."""
