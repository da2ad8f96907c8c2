"""One rule for each primitive of JAX that the kernel plays.

A rule takes views and the primitive's parameters, and returns views. It lists every parameter that
it takes into account, and the primitive is declined if it has another that is not None.
"""
