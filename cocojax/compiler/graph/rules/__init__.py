"""The translation rule of each JAX primitive that the compiler supports.

A rule takes views and the primitive's parameters, and returns views. It lists every parameter that
it handles, and the primitive is declined if it has another that is not None. A rule keeps the order
and the properties that JAX's own operation has, or declines.
"""
