"""Extra variables that let NUTS turn components into each other.

Two components that share a strong block can rotate together at little cost, along a narrow, curved valley
that no diagonal mass matrix follows. So the sampler's point y is turned by explicit angles φ to give the
model's point x, and φ gets a normal density around the angles of x. The turn keeps volume and that density
is normalised, so the distribution of x is exactly the posterior.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from heterofuse._typing import Array, Tensor
from heterofuse.bayes.target import Target

WIDEST = 0.2  # radians
LEAST_GAIN = 2.0  # how much wider than the sampler's other directions a rotation must be to get an angle


class Turning:
    """``pairs`` holds the two components of each angle, and ``width`` its rough posterior standard deviation."""

    def __init__(self, target: Target, curvature: Array, score_widths: Array) -> None:
        """``curvature`` is the loss's in each loading, and ``score_widths`` the sampler's scale for each score."""
        self.target, point, prior = target, target.point, target.prior
        sizes = np.array([np.sum(curvature[run] * point.loadings[run] ** 2, axis=0) for run in prior.runs])
        active = np.array([target.free[run].any(axis=0) for run in prior.runs])
        both = active[:, :, None] & active[:, None, :]
        moved = sizes[:, :, None] + sizes[:, None, :]
        resistance = np.sum(moved * ~both, axis=0) + _penalty_curvature(target, both)
        length = np.sqrt(np.sum(moved * (1 + both), axis=0))
        width = 1 / np.sqrt(resistance + WIDEST**-2)
        whole = all(target.free[run][:, own].all() for run, own in zip(prior.runs, active, strict=True))
        self.pairs = np.nonzero(np.triu(width * length > LEAST_GAIN, 1) & whole)
        self.width = width[self.pairs]
        # The better known component of a pair says more about their angle.
        strength = sizes.sum(axis=0)
        self.trust = strength[self.pairs[0]] / (strength[self.pairs[0]] + strength[self.pairs[1]])
        # The angles must be no tighter than the noise with which the scores show them.
        noise = np.square(point.scores).T @ np.square(score_widths)
        shown = (1 - self.trust) ** 2 * noise[self.pairs] + self.trust**2 * noise.T[self.pairs]
        self.slack = np.sqrt(length[self.pairs] ** -2.0 + shown)

    def matrix(self, angles: Tensor, components: Array, xp: Any) -> Tensor:
        """The rotation among these components: the Cayley transform of their angles."""
        place = np.full(self.target.point.rank, -1)
        place[components] = np.arange(len(components))
        first, second = place[self.pairs[0]], place[self.pairs[1]]
        kept = (first >= 0) & (second >= 0)
        index, sign = np.zeros((2, len(components), len(components)), int)
        for rows, columns, direction in ((first, second, 1), (second, first, -1)):
            index[rows[kept], columns[kept]], sign[rows[kept], columns[kept]] = np.flatnonzero(kept), direction
        half = angles[index.ravel()].reshape(index.shape) * (sign / 2)
        return 2 * xp.linalg.inv(np.eye(len(components)) - half) - np.eye(len(components))

    def logp(self, angles: Tensor, scores: Tensor, xp: Any) -> Tensor:
        """The density of the angles given the turned scores."""
        cosines = xp.dot(self.target.point.scores.T, scores).ravel()
        (first, second), rank = self.pairs, self.target.point.rank
        seen = (1 - self.trust) * cosines[first * rank + second] - self.trust * cosines[second * rank + first]
        return -xp.sum(((angles - seen) / self.slack) ** 2) / 2


def _penalty_curvature(target: Target, both: Array) -> Array:
    """The penalty's second derivative in the angle between each two components, where it sees their norms."""
    total = np.zeros(both.shape[1:])
    for run, shared in zip(target.prior.runs, both, strict=True):
        squares, ridge = np.sum(target.point.loadings[run] ** 2, axis=0), target.ridge[run].mean(axis=0)
        total += np.abs(np.subtract.outer(squares, squares) * np.subtract.outer(ridge, ridge)) * shared
    return total
