"""Likelihoods: each gives the solver its loss, gradient and curvature, and PyMC its distribution."""

from heterofuse.families.base import FAMILIES, Family
from heterofuse.families.binomial import Bernoulli, Binomial, Probit
from heterofuse.families.counts import NegativeBinomial, Poisson
from heterofuse.families.gaussian import Gaussian

__all__ = ["FAMILIES", "Bernoulli", "Binomial", "Family", "Gaussian", "NegativeBinomial", "Poisson", "Probit"]
