"""Experiment files, and the names by which they and the command line know the classes."""
