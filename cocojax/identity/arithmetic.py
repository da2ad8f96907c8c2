"""The precision in which the code that is being traced will be carried out."""

import jax
import numpy as np

# True within `in_float64`, where arrays still say float32. JAX's caches take it into account.
widened = jax.make_user_context(False)


def arithmetic_eps() -> float:
    """For the tolerances of a solver that `in_float64` may run."""
    return float(
        np.finfo(np.float64 if widened.value else jax.dtypes.canonicalize_dtype(float)).eps
    )
