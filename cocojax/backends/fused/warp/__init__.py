"""The graph as a kernel of NVIDIA Warp, with a run to each thread."""
