"""The target for a CPU: machine code that XLA calls through its foreign function interface."""
