"""The sampler's coordinates for the effects and loadings of some features of one block.

Components can mix at almost no cost if their loadings follow, which makes long, narrow, curved valleys.
So the coordinates are not the loadings, but their standardised deviations from where the scores put them.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.bayes.nuts.triangles import lower_inverse, mirror_lower
from heterofuse.bayes.target import Part
from heterofuse.solver.curvature import loading_curvatures, score_curvatures
from heterofuse.solver.problem import Factors, Problem

Pullback = Callable[[Array], tuple[Array, Array]]
"""Takes the gradient in ``right`` to the gradients in the coordinates and in ``left``."""


class Piece:
    """Features whose Θ is left·right, with left = [basis, scores][:, columns]. ``right`` is the mode plus deviations.

    Parameters
    ----------
    problem, point
        The one-block problem of these features, and its mode, with the block's active components alone.
    features
        Their rows of the stacked loadings.
    free, ridge
        For each loading: whether it is a parameter, and the precision of a normal that stands in for its prior.
    """

    follows = False
    """Whether ``right`` moves with the scores, so that they can mix freely within the span of ``left``."""

    def __init__(
        self, part: Part, problem: Problem, point: Factors, features: Array, active: Array, free: Array, ridge: Array
    ) -> None:
        self.part, self.problem, self.features, self.active = part, problem, features, active
        self.n_terms = problem.basis.shape[1]
        self.columns = np.append(np.arange(self.n_terms), self.n_terms + active)
        self.left, self.mode = np.hstack([problem.basis, point.scores]), np.vstack([point.effects.T, point.loadings.T])
        self.free = np.vstack([np.ones((self.n_terms, len(features)), bool), free.T])
        self.ridge = np.vstack([np.zeros((self.n_terms, len(features))), ridge.T])
        self._prepare(point.astype(problem.data.dtype))
        self.size, self._whole = int(self.free.sum()), bool(self.free.all())

    def _prepare(self, point: Factors) -> None:
        flattest = 1e-3 * min(self.problem.families[0].curvature_bound, 1.0)
        self.width = (np.maximum(loading_curvatures(self.problem, point).T, flattest) + self.ridge) ** -0.5
        self.stiffness = score_curvatures(self.problem, point)
        """The curvature that these features give each sample's score on each active component."""

    def _unpack(self, position: Array) -> Array:
        if self._whole:
            return position.reshape(self.free.shape)
        matrix = np.zeros(self.free.shape)
        matrix[self.free] = position
        return matrix

    def _pack(self, matrix: Array) -> Array:
        return matrix.ravel() if self._whole else matrix[self.free]

    def place(self, position: Array, left: Array) -> tuple[Array, float, Pullback]:
        """``right`` at these coordinates, the log of the volume that the map gives them, and its pullback."""

        def pullback(by_right: Array) -> tuple[Array, Array]:
            return self._pack(self.width * by_right), np.zeros_like(left)

        return self.mode + self.width * self._unpack(position), 0.0, pullback

    def expand(self, right: Array, rng: np.random.Generator) -> Array:
        """The effects and loadings of every feature, as ``right`` implies them."""
        return right


class Following(Piece):
    """``right`` is the regression of the fit's Θ on ``left``, plus deviations with that regression's covariance.

    It needs every loading of an active component to be free.
    """

    follows = True

    def _prepare(self, point: Factors) -> None:
        super()._prepare(point)
        by_sample = self.problem.sums(point, lambda family, x, theta: [family.curvature(x, theta)], axis=1)[0][0]
        self._weigh(by_sample[:, None] / len(self.features))
        self.signal = self.weights * self.left
        self.width *= np.linalg.norm(self.root, axis=1, keepdims=True)

    def _weigh(self, weights: Array) -> None:
        self.weights = weights
        self.floor = 1e-6 * weights.mean() * np.eye(len(self.columns))
        self.root = np.linalg.cholesky(self.left.T @ (weights * self.left) + self.floor)

    def place(self, position: Array, left: Array) -> tuple[Array, float, Pullback]:
        moments = (left.T @ self.signal + self.floor) @ self.mode
        right, log_volume, back = self._regress(left, moments, self.width * self._unpack(position), 1.0)

        def pullback(by_right: Array) -> tuple[Array, Array]:
            by_left, by_moments, by_deviations = back(by_right)
            return self._pack(self.width * by_deviations), by_left + self.signal @ (self.mode @ by_moments.T)

        return right, log_volume, pullback

    def _regress(
        self, left: Array, moments: Array, deviations: Array, kept: Array | float
    ) -> tuple[Array, float, Callable[[Array], tuple[Array, Array, Array]]]:
        """L⁻ᵀ·(kept·L⁻¹·moments + deviations), for the Cholesky factor L of the weighted Gram matrix of ``left``."""
        weighted, count = self.weights * left, len(self.features)
        inverse_root = lower_inverse(np.linalg.cholesky(left.T @ weighted + self.floor))
        centre = inverse_root @ moments
        whitened = kept * centre + deviations

        def pullback(by_right: Array) -> tuple[Array, Array, Array]:
            by_whitened = inverse_root @ by_right
            by_centre = kept * by_whitened
            by_root = mirror_lower(by_centre @ centre.T + whitened @ by_whitened.T)
            by_gram = inverse_root.T @ (by_root @ inverse_root + count * inverse_root)
            return -weighted @ by_gram, inverse_root.T @ by_centre, by_whitened

        return inverse_root.T @ whitened, count * np.log(inverse_root.diagonal()).sum(), pullback
