"""From a jaxpr to a graph of arrays, and from the graph to passes over memory."""
