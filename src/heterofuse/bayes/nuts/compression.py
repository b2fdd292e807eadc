"""A wide Gaussian table, exactly, in about as many features as it has samples.

Its likelihood and a prior on the norms of its loadings are both unchanged by a rotation of the features.
With n samples, one rotation leaves data in n features and zeros in the other m. The k × m effects and loadings
of those enter only through their Gram matrix, so its triangular root is sampled, with Bartlett's Jacobian.
Each draw then gets a uniformly random orientation back.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.bayes.nuts.pieces import Following, Pullback
from heterofuse.bayes.nuts.triangles import lower_inverse
from heterofuse.chunks.dataset import Dataset
from heterofuse.solver.problem import Factors


def is_wide(n_samples: int, n_features: int, n_columns: int) -> bool:
    """Whether compressing these features saves enough."""
    return n_features >= 1.5 * (n_samples + n_columns) + 20


class Compressed(Following):
    """Gaussian features that have a value for every sample that has their block.

    The regression is on the data themselves, so the coordinates hardly depend on the scores.
    """

    def _prepare(self, point: Factors) -> None:
        values = self.problem.data.to_array().astype(float)
        present, precision = ~np.isnan(values[:, 0]), self.problem.families[0].curvature_bound
        self.rotation, triangle = np.linalg.qr(values[present].T)
        n_present, n_columns = len(triangle), len(self.columns)
        compressed = np.full((len(values), n_present + n_columns), np.nan)
        compressed[present] = np.hstack([triangle.T, np.zeros((n_present, n_columns))])
        self.problem = replace(self.problem, data=Dataset.from_arrays([compressed]))

        self._weigh(precision * present[:, None])
        self.signal = precision * np.nan_to_num(compressed)
        self.kept = 1 / (1 + self.ridge[:, :1] / self.root.diagonal()[:, None] ** 2)
        self.width = np.sqrt(self.kept)
        self.free = np.hstack([np.ones((n_columns, n_present), bool), np.tri(n_columns, dtype=bool)])
        self.diagonal = np.arange(n_columns), n_present + np.arange(n_columns)
        self.powers = len(self.features) - n_present - 1.0 - np.arange(n_columns)
        self.stiffness = self._stiffness(present, np.sqrt(precision) * compressed[present])

    def _stiffness(self, present: Array, standard: Array) -> Array:
        """As the loadings follow, a component resists by how far it stands above the directions left unexplained."""
        left = self.left[present]
        residual = standard - left @ np.linalg.lstsq(left, standard)[0]
        floor = np.sum(residual**2) / max(len(left) - left.shape[1], 1)
        scores, kept = left[:, self.n_terms :], self.kept[self.n_terms :, 0]
        lengths = np.sum(scores**2, axis=0)
        heights = np.sum((scores.T @ standard) ** 2, axis=1) / lengths
        return np.outer(present, np.maximum(heights - floor, 0.1 * heights) * kept / lengths)

    def place(self, position: Array, left: Array) -> tuple[Array, float, Pullback]:
        deviations = self._unpack(position)
        deviations[self.diagonal] += np.sqrt(self.powers)
        roots = deviations[self.diagonal]
        right, log_volume, back = self._regress(left, left.T @ self.signal, self.width * deviations, self.kept)

        def pullback(by_right: Array) -> tuple[Array, Array]:
            by_left, by_moments, by_deviations = back(by_right)
            by_deviations *= self.width
            by_deviations[self.diagonal] += self.powers / roots
            return self._pack(by_deviations), by_left + self.signal @ by_moments.T

        return right, log_volume + self.powers @ np.log(np.abs(roots)), pullback

    def expand(self, right: Array, rng: np.random.Generator) -> Array:
        n_present = self.rotation.shape[1]
        normal = rng.standard_normal((len(right), len(self.rotation)))
        along = normal @ self.rotation
        orient = right[:, n_present:] @ lower_inverse(np.linalg.cholesky(normal @ normal.T - along @ along.T))
        return orient @ normal + (right[:, :n_present] - orient @ along) @ self.rotation.T
