"""The built-in families of costs and constraints."""

from cocojax.geometry.functions import Affine

__all__ = ["Affine"]
