"""The built-in sets of actions."""

from cocojax.geometry.simplex import Simplex

__all__ = ["Simplex"]
