"""The sampler's coordinates for the scores.

The scores are the Gram-Schmidt orthonormalisation of a matrix Z, best known component first. Z has a density that
depends only on its triangular factor and on its part along the design, so the scores are uniform. Each column of Z
is a linear function of the coordinates that undoes the posterior's curvature in that column.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import orth

from heterofuse._utils.aliases import Array
from heterofuse.bayes.nuts.pieces import Piece
from heterofuse.bayes.nuts.triangles import lower_inverse, mirror_lower
from heterofuse.bayes.target import Target

LEAST_CORRECTION = 0.5  # directions whose log-curvature the diagonal misses by less than this are left alone


class Scores:
    """``turning`` (components × components) is the prior's curvature in the angle between two components.

    Arrays have a row for each column of Z, which is about √n times a component's scores.
    """

    def __init__(self, target: Target, pieces: Sequence[Piece], turning: Array) -> None:
        self.basis, self.dtype, (n, rank) = target.problem.basis, target.problem.data.dtype, target.point.scores.shape
        curvatures = [_Curvature(pieces, component, n) for component in range(rank)]
        diagonals = np.array([1 + each.diagonal for each in curvatures])
        self.order = np.argsort(-np.log(diagonals).mean(axis=1), kind="stable")
        self.unorder = np.argsort(self.order)
        mode, curvatures = target.point.scores[:, self.order], [curvatures[component] for component in self.order]
        self.centre, self.width = np.sqrt(n) * mode.T, diagonals[self.order] ** -0.5
        # These powers give every column the same length, however many come before it.
        self.powers = self.basis.shape[1] + np.arange(rank) + 1.0

        # A move along a later column turns that column too, which its blocks and the prior resist.
        angles = np.array([np.vecdot(mode.T, each.times(mode).T) for each in curvatures]).T
        angles += turning[np.ix_(self.order, self.order)] / n
        # The other column is itself uncertain, so a straight move along it misses by this curvature.
        variances = np.square(self.width)
        blur = (1 / variances - 1) @ variances.T / n
        # A move along an earlier column changes no score. It is held to what the blur allows, but never tighter
        # than the overlap of the two columns varies anyway.
        overlaps = 1 / (1 + angles + angles.T) + variances @ variances.T / n
        self.hold = np.tril(np.maximum(np.minimum(blur, 0.5 / overlaps) - 1, 0), -1)
        along = np.triu(angles, 1) + self.hold + blur
        corrections = [self._correction(index, mode, each, along[index]) for index, each in enumerate(curvatures)]
        most = max(len(gains) for _, gains in corrections)
        self.directions, self.gains = np.zeros((rank, most, n), self.dtype), np.zeros((rank, most), self.dtype)
        for index, (directions, gains) in enumerate(corrections):
            self.directions[index, : len(gains)], self.gains[index, : len(gains)] = directions, gains

    def _correction(self, index: int, mode: Array, curvature: _Curvature, along: Array) -> tuple[Array, Array]:
        """The directions in which a column's curvature is far from its diagonal, and the gain that each needs.

        ``along`` is the further curvature of a move along each column.
        """
        width, earlier = self.width[index][:, None], np.hstack([self.basis, mode[:, : index + 1]])
        pulled = curvature.diagonal[:, None] * earlier
        span = np.linalg.qr(width * np.hstack([self.basis, mode, pulled, curvature.absorbed]))[0]
        moves = width * span
        felt, overlaps = moves - earlier @ (earlier.T @ moves), mode.T @ moves
        hessian = moves.T @ moves + felt.T @ curvature.times(felt) + overlaps.T @ (along[:, None] * overlaps)
        values, vectors = np.linalg.eigh(hessian)
        values = np.maximum(values, width.min() ** 2)  # the density of Z alone gives this much
        kept = np.abs(np.log(values)) > LEAST_CORRECTION
        return (span @ vectors[:, kept]).T, values[kept] ** -0.5 - 1

    def _stretch(self, rows: Array) -> Array:
        amounts = self.gains * (self.directions @ rows.astype(self.dtype)[:, :, None])[:, :, 0]
        return rows + (amounts[:, None, :] @ self.directions)[:, 0]

    def place(self, position: Array) -> tuple[Array, float, Callable[[Array], Array]]:
        """The scores at these coordinates, the log-density of Z, and the map from a gradient in the scores to the
        whole gradient in the coordinates.
        """
        raw = self.centre + self.width * self._stretch(position.reshape(self.centre.shape))
        centred = raw - (raw @ self.basis) @ self.basis.T
        root = np.linalg.cholesky(centred @ centred.T)
        inverse_root = lower_inverse(root)
        rows = inverse_root @ centred
        logp = self.powers @ np.log(root.diagonal()) - (np.vdot(raw, raw) + np.vdot(root, self.hold * root)) / 2

        def pullback(by_scores: Array) -> Array:
            by_rows = by_scores.T[self.order]
            by_root = root.T @ (np.diag(self.powers / root.diagonal()) - self.hold * root) - by_rows @ rows.T
            by_raw = inverse_root.T @ (by_rows + mirror_lower(by_root) @ rows)
            by_raw -= (by_raw @ self.basis) @ self.basis.T + raw
            return self._stretch(self.width * by_raw).ravel()

        return rows[self.unorder].T, logp, pullback


class _Curvature:
    """The loss's Hessian in one column of Z, once the loadings have followed: a diagonal less a low-rank part."""

    def __init__(self, pieces: Sequence[Piece], component: int, n: int) -> None:
        self.diagonal, absorbed = np.zeros(n), [np.zeros((n, 0))]
        for piece in pieces:
            for own in piece.stiffness.T[piece.active == component] / n:
                self.diagonal += own
                if piece.follows:
                    root = np.sqrt(own)[:, None]
                    absorbed.append(root * orth(root * piece.left))
        self.absorbed = np.hstack(absorbed)

    def times(self, vectors: Array) -> Array:
        return self.diagonal[:, None] * vectors - self.absorbed @ (self.absorbed.T @ vectors)
