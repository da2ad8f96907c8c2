"""The ways of playing a chunk of rounds. Each gives the results of the reference, `lax.scan`."""
