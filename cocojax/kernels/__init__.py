"""The numerical building blocks that policies share."""
