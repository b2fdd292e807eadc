"""Successes out of a fixed number of trials."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, gammaln, logit, xlogy

from heterofuse._utils.aliases import Array, Tensor
from heterofuse.chunks.feature_stats import FeatureStats
from heterofuse.families.base import LARGEST_EXPONENT, Family, logistic_slope, not_counts, softplus_and_logistic


@dataclass(frozen=True)
class Binomial(Family):
    """Counts of successes, with the logit link.

    Parameters
    ----------
    trials : int, default 2
        The number of trials behind every cell, such as 2 for genotypes. Named as the string
        ``"binomial"``, the family takes the block's largest value.

    Examples
    --------
    >>> import numpy as np
    >>> import heterofuse as hf
    >>> hf.Binomial(trials=2).mean(np.array([0.0])).round(2).tolist()
    [1.0]
    """

    name = "binomial"
    support = "whole numbers from 0 to the number of trials"
    discrete = True
    trials: int = 2

    def __post_init__(self) -> None:
        if self.trials < 1 or self.trials != int(self.trials):
            raise ValueError(f"trials must be a whole number of at least 1, not {self.trials!r}.")

    @classmethod
    def from_stats(cls, stats: FeatureStats) -> Family:
        return cls(max(1, int(stats.high.max()))) if cls is Binomial else cls()

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0, self.trials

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

    def formula(self) -> tuple[Any, ...] | None:
        return "logistic", self.trials, 0, 0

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
