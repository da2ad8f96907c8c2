"""The proximal step on a round's constraints, and its derivatives."""
