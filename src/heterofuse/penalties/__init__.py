"""Concave functions × sparsity patterns: their value, their proximal step and their log-prior."""

from heterofuse.penalties.functions import GDP, PENALTIES, SCAD, Lq, Penalty
from heterofuse.penalties.priors import BlockPrior, Prior, SpectralPrior
from heterofuse.penalties.sparsity import SPARSITIES, Sparsity
from heterofuse.penalties.two_level import TwoLevelPrior

__all__ = [
    "GDP",
    "PENALTIES",
    "SCAD",
    "SPARSITIES",
    "BlockPrior",
    "Lq",
    "Penalty",
    "Prior",
    "Sparsity",
    "SpectralPrior",
    "TwoLevelPrior",
]
