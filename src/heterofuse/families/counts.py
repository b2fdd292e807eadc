"""Counts with no upper limit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from heterofuse._typing import Array, Tensor
from heterofuse.families.base import Family, logistic_slope, not_counts, softplus_and_logistic

LARGEST_LOG_RATE = 60  # no count reaches it, and it keeps a trial step from overflowing in float32


def _capped(theta: Array) -> Array:
    # Looking is several times quicker than np.minimum.
    return theta if np.asarray(theta).max(initial=0) <= LARGEST_LOG_RATE else np.minimum(theta, LARGEST_LOG_RATE)


@dataclass(frozen=True)
class Poisson(Family):
    """Counts whose variance is their mean, with the log link."""

    name = "poisson"
    support = "whole numbers of at least 0"
    takes_size_factors = True

    def loss_and_gradient(self, x: Array, theta: Array) -> tuple[Array, Array]:
        rate = self.mean(theta)
        loss = rate - x * theta
        rate -= x
        return loss, rate

    def total_and_gradient(self, x: Array, theta: Array, weights: Array | None) -> tuple[float, Array]:
        # In place, since this is where a fit of large counts spends its time.
        counted = x if weights is None else x * weights
        linear = np.vecdot(counted, theta)
        rate = np.exp(_capped(theta), out=theta)
        if weights is not None:
            rate *= weights
        by_row = rate @ np.ones(rate.shape[1], rate.dtype) - linear
        rate -= counted
        return float(by_row.sum(dtype=np.float64)), rate

    def curvature(self, x: Array, theta: Array) -> Array:
        return self.mean(theta)

    def constant(self, x: Array) -> Array:
        constant = np.zeros_like(x)
        counted = x > 1
        constant[counted] = gammaln(x[counted] + 1)
        return constant

    def saturated_loss(self, x: Array) -> Array:
        return x - x * np.log(np.maximum(x, 1))

    def mean(self, theta: Array) -> Array:
        return np.exp(_capped(theta))

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def outside(self, x: Array) -> Array:
        return not_counts(x)

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.mean(theta), 1e18))

    def distribution(self, theta: Tensor) -> tuple[Any, dict[str, Tensor]]:
        import pymc as pm

        return pm.Poisson, {"mu": pm.math.exp(theta)}


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Overdispersed counts with the log link: the variance is m + φ·m² at mean m.

    Parameters
    ----------
    dispersion : float or array, optional
        φ, for the block or for each feature. By default it is estimated for each feature.
    """

    name = "negative_binomial"
    dispersion: Any = None

    def __post_init__(self) -> None:
        if self.dispersion is not None and not np.all(np.asarray(self.dispersion, float) > 0):
            raise ValueError("The negative binomial's dispersion must be above 0; for none, use 'poisson'.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NegativeBinomial) and np.array_equal(self.dispersion, other.dispersion)

    def __hash__(self) -> int:
        return hash(self.name)

    def _shape(self, dtype: Any = float) -> Array:
        return np.asarray(1 / np.asarray(1.0 if self.dispersion is None else self.dispersion), dtype)

    def loss_and_gradient(self, x: Array, theta: Array) -> tuple[Array, Array]:
        shape = self._shape(theta.dtype)
        loss, gradient = softplus_and_logistic(theta - np.log(shape))
        trials = x + shape
        loss *= trials
        loss -= x * theta
        gradient *= trials
        gradient -= x
        return loss, gradient

    def total_and_gradient(self, x: Array, theta: Array, weights: Array | None) -> tuple[float, Array]:
        shape = self._shape(theta.dtype)
        counted, trials = x if weights is None else x * weights, x + shape
        if weights is not None:
            trials *= weights
        linear = np.vecdot(counted, theta)
        theta -= np.log(shape)
        softplus, gradient = softplus_and_logistic(theta)
        gradient *= trials
        gradient -= counted
        return float((np.vecdot(softplus, trials) - linear).sum(dtype=np.float64)), gradient

    def curvature(self, x: Array, theta: Array) -> Array:
        shape = self._shape(theta.dtype)
        curvature = logistic_slope(theta - np.log(shape))
        curvature *= x + shape
        return curvature

    def constant(self, x: Array) -> Array:
        constant, counted, shapes = np.zeros(x.size, x.dtype), np.flatnonzero(x > 0), self._shape().ravel()
        count, feature = x.ravel()[counted], counted % len(shapes)
        constant[counted] = (
            gammaln(count + 1)
            + gammaln(shapes)[feature]
            - gammaln(count + shapes[feature])
            + count * np.log(shapes)[feature]
        )
        return constant.reshape(x.shape)

    def saturated_loss(self, x: Array) -> Array:
        shape = self._shape(x.dtype)
        return (x + shape) * np.log1p(x / shape) - x * np.log(np.maximum(x, 1))

    def draw(self, theta: Array, rng: np.random.Generator) -> Array:
        shape = self._shape()
        return rng.poisson(np.minimum(rng.gamma(shape, self.mean(theta) / shape), 1e18))

    def distribution(self, theta: Tensor) -> tuple[Any, dict[str, Tensor]]:
        import pymc as pm

        return pm.NegativeBinomial, {"mu": pm.math.exp(theta), "alpha": self._shape()}

    def for_features(self, columns: Array) -> Family:
        return self if np.ndim(self.dispersion) == 0 else NegativeBinomial(np.asarray(self.dispersion)[columns])
