"""The built-in adversaries, and two helpers for writing one on experts."""

from cocojax.adversaries.constraint_satisfaction import ConstraintSatisfaction
from cocojax.adversaries.paper_experts import PaperExperts
from cocojax.adversaries.planted import CutOff, PlantedNonSmooth, PlantedSmooth
from cocojax.adversaries.punish_favourite import PunishFavourite
from cocojax.adversaries.replay import Replay
from cocojax.adversaries.table import Table
from cocojax.geometry.experts import expert_problem, expert_round

__all__ = [
    "ConstraintSatisfaction",
    "CutOff",
    "PaperExperts",
    "PlantedNonSmooth",
    "PlantedSmooth",
    "PunishFavourite",
    "Replay",
    "Table",
    "expert_problem",
    "expert_round",
]
