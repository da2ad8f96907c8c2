"""The built-in policies. Each takes keyword arguments, all with defaults."""

from cocojax.policies.adaptive_hedge import AdaptiveHedge
from cocojax.policies.baselines.sinha_vaze_2024 import SinhaVaze2024
from cocojax.policies.lyapunov_hedge import LyapunovHedge

__all__ = ["AdaptiveHedge", "LyapunovHedge", "SinhaVaze2024"]
