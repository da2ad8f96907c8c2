"""Whether a run gets its bounds: what a theorem assumes, what the run saw, and the verdict."""
