"""The update of the lengths of a block's loading vectors, given their directions.

Loadings that the data hardly measure are held near their present length by the normal form of their prior, so it takes
them hundreds of sweeps to grow or shrink. This is the ancillary step of Yu and Meng (2011), under the GDP prior itself.
"""

from __future__ import annotations

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.bayes.gibbs.features import Features
from heterofuse.bayes.gibbs.rows import Langevin


class Lengths:
    """The proposal follows the likelihood alone, since the prior is far from normal near zero."""

    def __init__(self, block: Features) -> None:
        self.block, self.mover = block, Langevin(1)

    def update(self, whole: Array, rng: np.random.Generator, rate: float) -> None:
        """The block's ``ridge`` is integrated out, and must be drawn next."""
        block, prior = self.block, self.block.prior
        scores, lengths = whole[block.rows][:, block.n_terms + prior.active], np.linalg.norm(block.loadings, axis=0)
        likelihood = block.when_mixed(whole)

        def density_and_gradient(move: Array | float) -> tuple[float, Array]:
            moved = lengths + move
            loss, slopes = likelihood(scores, np.diag(moved / lengths))
            # A move past zero turns the vector round.
            of_prior = (prior.counts - 1) @ np.log(abs(moved)) - prior.strengths @ np.log1p(abs(moved) / prior.gammas)
            return of_prior - loss, -(np.sum(scores * slopes, axis=0) / moved)[None]

        def evaluate(moves: Array) -> tuple[Array, Array]:
            density, gradient = density_and_gradient(moves[0])
            return np.array([density - present]), gradient

        present, gradient = density_and_gradient(0.0)
        directions = block.loadings / lengths
        precision = scores.T @ scores / len(scores) * ((directions.T * block.feature_curvatures) @ directions)
        (move,), (accepted,) = self.mover.update(gradient, precision[..., None], evaluate, rng, rate)
        if accepted:
            block.mixed(np.diag(1 + move / lengths))
