"""Fuse continuous, binary and count tables measured on the same samples."""

from importlib import import_module
from importlib.metadata import version
from typing import Any

from heterofuse import bayes, datasets
from heterofuse.bayes.tables import intervals
from heterofuse.data.files import read_blocks, read_table
from heterofuse.data.mixed import split_by_type
from heterofuse.data.tables import from_long
from heterofuse.errors import DataError, DataWarning, FitWarning, HeterofuseWarning, SamplingWarning
from heterofuse.estimators.classical import Gifi, LinearPCA, ProjectionLogisticPCA
from heterofuse.estimators.gsca import GSCA
from heterofuse.estimators.logistic_pca import LogisticPCA
from heterofuse.estimators.pesca import PESCA
from heterofuse.families import Bernoulli, Binomial, Gaussian, NegativeBinomial, Poisson, Probit
from heterofuse.interop.mofa import read_mofa, to_mofa
from heterofuse.interop.saved import load
from heterofuse.interop.scverse import to_mudata
from heterofuse.penalties import GDP, SCAD, Lq
from heterofuse.studies.agreement import agreement, stability
from heterofuse.studies.associations import associations
from heterofuse.studies.binary import balanced_error_cv, balanced_error_rate
from heterofuse.studies.comparison import compare
from heterofuse.studies.metrics import mean_hellinger_distance, modified_rv, relative_squared_error
from heterofuse.studies.peers import MOFA
from heterofuse.studies.recovery import structure_recovery, theta_error
from heterofuse.studies.simulate import Simulation, simulate_pesca
from heterofuse.studies.simulate_binary import simulate_corrupted, simulate_groups, simulate_gsca, simulate_logistic_pca

__all__ = [
    "GDP",
    "GSCA",
    "MOFA",
    "PESCA",
    "SCAD",
    "Bernoulli",
    "Binomial",
    "DataError",
    "DataWarning",
    "FitWarning",
    "Gaussian",
    "Gifi",
    "HeterofuseWarning",
    "LinearPCA",
    "LogisticPCA",
    "Lq",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "ProjectionLogisticPCA",
    "SamplingWarning",
    "Simulation",
    "agreement",
    "associations",
    "balanced_error_cv",
    "balanced_error_rate",
    "bayes",
    "compare",
    "datasets",
    "from_long",
    "intervals",
    "load",
    "mean_hellinger_distance",
    "modified_rv",
    "read_blocks",
    "read_mofa",
    "read_table",
    "relative_squared_error",
    "simulate_corrupted",
    "simulate_groups",
    "simulate_gsca",
    "simulate_logistic_pca",
    "simulate_pesca",
    "split_by_type",
    "stability",
    "structure_recovery",
    "theta_error",
    "to_mofa",
    "to_mudata",
]

__version__ = version("heterofuse")


def __getattr__(name: str) -> Any:
    """``plots`` and ``write_report`` load matplotlib, so they wait until they are used."""
    if name == "plots":
        return import_module("heterofuse.plots")
    if name == "write_report":
        return import_module("heterofuse.plots.report").write_report
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
