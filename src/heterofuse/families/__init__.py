"""Likelihoods: each gives the solver its loss, gradient and curvature, and PyMC its distribution."""

from heterofuse.families.base import FAMILIES, Family
from heterofuse.families.bernoulli import Bernoulli
from heterofuse.families.binomial import Binomial
from heterofuse.families.gaussian import Gaussian
from heterofuse.families.negative_binomial import NegativeBinomial
from heterofuse.families.poisson import Poisson
from heterofuse.families.probit import Probit

__all__ = ["FAMILIES", "Bernoulli", "Binomial", "Family", "Gaussian", "NegativeBinomial", "Poisson", "Probit"]
