"""The error for a version of jax whose internals no longer behave as cocojax expects."""

import jax


def require(holds: bool, what_jax_does: str) -> None:
    if not holds:
        raise RuntimeError(
            f"jax {jax.__version__} has changed how it {what_jax_does}, so cocojax could give "
            "wrong results with it. Upgrade cocojax, or install an earlier jax."
        )
