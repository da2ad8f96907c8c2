"""δ-covers of a domain, for `CoverHedge`."""

from cocojax.geometry.covers import Cover, CoverSize, estimate, greedy, lattice

__all__ = ["Cover", "CoverSize", "estimate", "greedy", "lattice"]
