"""Translates a jaxpr to a graph of arrays, and schedules the graph as passes over memory."""
