"""The CPU target: machine code that XLA calls through its foreign function interface (FFI)."""
