"""`sweep`: from a grid, through tiles of runs on every core, to a labelled Dataset."""
