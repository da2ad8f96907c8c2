"""Domains and function families. Their public names are in `cocojax.domains` and `.functions`."""
