"""Figures. Each function returns a matplotlib `Figure`, and none touches pyplot's state."""

from cocojax.plots.curves import beta_sweep, comparison, violations
from cocojax.plots.final_scores import scores
from cocojax.plots.growth import rates
from cocojax.plots.plane import cover_weights, path
from cocojax.plots.search import attack
from cocojax.plots.tradeoff import frontier

__all__ = [
    "attack",
    "beta_sweep",
    "comparison",
    "cover_weights",
    "frontier",
    "path",
    "rates",
    "scores",
    "violations",
]
