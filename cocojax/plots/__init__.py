"""Figures. Each function returns a matplotlib `Figure`, and none touches pyplot's state."""

from cocojax.plots.curves import beta_sweep, comparison
from cocojax.plots.plane import cover_weights, path
from cocojax.plots.rivals import frontier, rates

__all__ = ["beta_sweep", "comparison", "cover_weights", "frontier", "path", "rates"]
