"""Binary data with the probit link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from heterofuse._utils.aliases import Array, Tensor
from heterofuse.families.base import Family
from heterofuse.families.bernoulli import Bernoulli


@dataclass(frozen=True)
class Probit(Bernoulli):
    """Binary data with the probit link.

    Examples
    --------
    >>> import numpy as np
    >>> import heterofuse as hf
    >>> hf.Probit().mean(np.array([1.0])).round(2).tolist()
    [0.84]
    """

    name = "probit"
    total_and_gradient = Family.total_and_gradient

    def loss_and_gradient(self, x: Array, theta: Array) -> tuple[Array, Array]:
        sign = 2 * x - 1
        log_probability, hazard = _log_probability_and_hazard(sign * theta)
        return -log_probability, -sign * hazard

    def formula(self) -> tuple[Any, ...] | None:
        return ("probit",)

    def curvature(self, x: Array, theta: Array) -> Array:
        margin = (2 * x - 1) * theta
        hazard = _log_probability_and_hazard(margin)[1]
        return np.clip(hazard * (hazard + margin), 0, 1)

    @property
    def curvature_bound(self) -> float:
        return 1.0

    def mean(self, theta: Array) -> Array:
        return ndtr(theta)

    def link(self, mean: Array) -> Array:
        return ndtri(mean)

    def distribution(self, theta: Tensor) -> tuple[Any, dict[str, Tensor]]:
        import pymc as pm
        import pytensor.tensor as pt

        # Through the log-odds, in which the Gaussian factors cancel, so the density stays finite where Φ rounds to 1.
        z = pt.clip(theta, -35, 35) / np.sqrt(2)
        return pm.Bernoulli, {"logit_p": pt.log(pt.erfcx(-z)) - pt.log(pt.erfcx(z))}


def _log_probability_and_hazard(margin: Array) -> tuple[Array, Array]:
    log_probability = log_ndtr(margin)
    return log_probability, np.exp(-0.5 * margin**2 - log_probability) / float(np.sqrt(2 * np.pi))
