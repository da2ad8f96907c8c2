"""The built-in policies. Each takes keyword arguments, all with defaults."""

from cocojax.policies.adaptive_hedge import AdaptiveHedge
from cocojax.policies.baselines.sinha_vaze_2024 import SinhaVaze2024
from cocojax.policies.cover_hedge import CoverHedge
from cocojax.policies.lyapunov_hedge import LyapunovHedge
from cocojax.policies.smooth_ogd import SmoothOGD

__all__ = ["AdaptiveHedge", "CoverHedge", "LyapunovHedge", "SinhaVaze2024", "SmoothOGD"]
