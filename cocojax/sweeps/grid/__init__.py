"""What a sweep runs: the players, their axes, and stacks of variants that have one shape."""
