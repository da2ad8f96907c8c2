"""The instances on which the field compares its policies."""
