"""Every use of JAX beyond its stable public interface, so that a new jax is met in one place.

A use that could fail silently checks itself the first time that it is needed.
"""
