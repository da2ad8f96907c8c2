"""How to run it: blocks, tiles, programs, workers and devices."""
