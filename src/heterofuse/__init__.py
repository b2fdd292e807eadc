"""Fuse continuous, binary and count tables measured on the same samples."""

from importlib.metadata import version

from heterofuse import bayes
from heterofuse.bayes.tables import intervals
from heterofuse.data.files import read_blocks, read_table
from heterofuse.errors import DataError, DataWarning, FitWarning, HeterofuseWarning, SamplingWarning
from heterofuse.estimators.pesca import PESCA
from heterofuse.families import Bernoulli, Binomial, Gaussian, NegativeBinomial, Poisson, Probit
from heterofuse.interop.saved import load
from heterofuse.penalties import GDP, SCAD, Lq
from heterofuse.studies.metrics import modified_rv, relative_squared_error
from heterofuse.studies.recovery import structure_recovery, theta_error
from heterofuse.studies.simulate import Simulation, simulate_pesca

__all__ = [
    "GDP",
    "PESCA",
    "SCAD",
    "Bernoulli",
    "Binomial",
    "DataError",
    "DataWarning",
    "FitWarning",
    "Gaussian",
    "HeterofuseWarning",
    "Lq",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "SamplingWarning",
    "Simulation",
    "bayes",
    "intervals",
    "load",
    "modified_rv",
    "read_blocks",
    "read_table",
    "relative_squared_error",
    "simulate_pesca",
    "structure_recovery",
    "theta_error",
]

__version__ = version("heterofuse")
