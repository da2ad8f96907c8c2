"""From a graph's passes to machine code for this CPU, which XLA calls."""
