"""Successes out of a fixed number of trials, and binary data."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit, gammaln, log_ndtr, logit, ndtr, ndtri, xlogy

from heterofuse._typing import Array, Tensor
from heterofuse.families.base import LARGEST_EXPONENT, Family, logistic_slope, not_counts, softplus_and_logistic


@dataclass(frozen=True)
class Binomial(Family):
    """Counts of successes, with the logit link.

    Parameters
    ----------
    trials : int
        The number of trials behind every cell, such as 2 for genotypes. Named as the string
        ``"binomial"``, the family takes the block's largest value.
    """

    name = "binomial"
    support = "whole numbers from 0 to the number of trials"
    trials: int = 2

    def __post_init__(self) -> None:
        if self.trials < 1 or self.trials != int(self.trials):
            raise ValueError(f"trials must be a whole number of at least 1, not {self.trials!r}.")

    def loss_and_gradient(self, x: Array, theta: Array) -> tuple[Array, Array]:
        loss, gradient = softplus_and_logistic(theta)
        if self.trials != 1:
            loss *= self.trials
            gradient *= self.trials
        loss -= x * theta
        gradient -= x
        return loss, gradient

    def total_and_gradient(self, x: Array, theta: Array, weights: Array | None) -> tuple[float, Array]:
        if not theta.max() < LARGEST_EXPONENT:
            return super().total_and_gradient(x, theta, weights)
        # The same in fewer passes over memory, since this is where a fit of binary data spends its time.
        linear = np.vecdot(x if weights is None else x * weights, theta)
        gradient = np.exp(theta, out=theta)
        softplus = gradient + 1
        gradient /= softplus
        np.log(softplus, out=softplus)
        by_row = self.trials * np.vecdot(softplus, np.ones_like(x[0]) if weights is None else weights) - linear
        if self.trials != 1:
            gradient *= self.trials
        gradient -= x
        if weights is not None:
            gradient *= weights
        return float(by_row.sum(dtype=np.float64)), gradient

    def curvature(self, x: Array, theta: Array) -> Array:
        return self.trials * logistic_slope(theta)

    @property
    def curvature_bound(self) -> float:
        return self.trials / 4

    def constant(self, x: Array) -> Array:
        if self.trials == 1:
            return np.zeros_like(x)
        return gammaln(x + 1) + gammaln(self.trials - x + 1) - gammaln(self.trials + 1)

    def saturated_loss(self, x: Array) -> Array:
        if self.trials == 1:
            return np.zeros_like(x)
        return -xlogy(x, x / self.trials) - xlogy(self.trials - x, 1 - x / self.trials)

    def mean(self, theta: Array) -> Array:
        return self.trials * expit(theta)

    def link(self, mean: Array) -> Array:
        return logit(mean / self.trials)

    def outside(self, x: Array) -> Array:
        return not_counts(x) | (x > self.trials)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(self.trials, self.mean(theta) / self.trials)

    def distribution(self, theta: Tensor) -> tuple[Any, dict[str, Tensor]]:
        import pymc as pm

        return pm.Binomial, {"n": self.trials, "logit_p": theta}

    def __str__(self) -> str:
        return f"binomial({self.trials})" if type(self) is Binomial else self.name


@dataclass(frozen=True)
class Bernoulli(Binomial):
    """Binary data with the logit link."""

    name = "bernoulli"
    support = "0 and 1"
    trials: int = field(default=1, init=False, repr=False)

    def distribution(self, theta: Tensor) -> tuple[Any, dict[str, Tensor]]:
        import pymc as pm

        return pm.Bernoulli, {"logit_p": theta}


@dataclass(frozen=True)
class Probit(Bernoulli):
    """Binary data with the probit link."""

    name = "probit"
    total_and_gradient = Family.total_and_gradient

    def loss_and_gradient(self, x: Array, theta: Array) -> tuple[Array, Array]:
        sign = 2 * x - 1
        log_probability, hazard = _log_probability_and_hazard(sign * theta)
        return -log_probability, -sign * hazard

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
