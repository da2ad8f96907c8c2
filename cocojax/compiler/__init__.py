"""Compiles a `lax.scan` into one kernel, for a CPU or an NVIDIA GPU. It knows only jaxprs."""
