"""Policies as researchers write them, each timed on the default kernel and on XLA."""
