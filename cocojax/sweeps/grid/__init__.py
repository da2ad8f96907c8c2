"""What to run: the players, their axes, and stacks of those that have one shape."""
