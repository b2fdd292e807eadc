"""What to predict with, in place of the scores that have no data behind them.

The scores of samples that lack a block are free to take up the orthogonality constraint. The fit uses that
freedom: on the other samples, the block's own components come to correlate with the rest, and carry some of
what is really shared. Regression on the known scores recovers that part.
"""

from __future__ import annotations

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.results.result import FitResult

EVIDENCE = 2.0  # how many times its chance size an association must be to count at all


def expected_scores(fit: FitResult, scores: Array, support: Array) -> Array:
    """``scores`` with each unsupported one replaced by its expectation given the sample's others."""
    if support.all() or fit.support[fit.alignment.order].all():
        return scores
    filled, known, has_data = scores.copy(), fit.scores * fit.support, fit.support
    sizes = np.sum(fit.point().loadings ** 2, axis=0)
    patterns, pattern_of = np.unique(fit.structure.T, axis=0, return_inverse=True)
    kinds, kind_of = np.unique(support, axis=0, return_inverse=True)
    for kind, supported in enumerate(kinds):
        for pattern in range(len(patterns)):
            wanted = np.flatnonzero((pattern_of.ravel() == pattern) & ~supported)
            if len(wanted) and supported.any():
                rows, training = np.flatnonzero(kind_of.ravel() == kind), known[has_data[:, wanted[0]]]
                slopes = _shrunk_slopes(training[:, supported], training[:, wanted], sizes[wanted])
                filled[np.ix_(rows, wanted)] = scores[rows][:, supported] @ slopes
    return filled


def _shrunk_slopes(predictors: Array, responses: Array, sizes: Array) -> Array:
    """Ridge slopes, each predictor's shrunk by James and Stein's factor for its effect on Θ."""
    gram = predictors.T @ predictors
    inverse = np.linalg.inv(gram + 0.05 * np.eye(len(gram)))
    slopes = inverse @ predictors.T @ responses
    chance = np.diag(inverse @ gram @ inverse) * (np.mean(responses**2, axis=0) @ sizes)
    effect = np.maximum(slopes**2 @ sizes, 1e-300)
    return slopes * np.where(effect > EVIDENCE * chance, 1 - chance / effect, 0)[:, None]
