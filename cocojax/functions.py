"""The built-in families of costs and constraints."""

from cocojax.geometry.functions import (
    Affine,
    Custom,
    L1Distance,
    LeastSquares,
    Logistic,
    SquaredDistance,
    SquaredHinge,
)

__all__ = [
    "Affine",
    "Custom",
    "L1Distance",
    "LeastSquares",
    "Logistic",
    "SquaredDistance",
    "SquaredHinge",
]
