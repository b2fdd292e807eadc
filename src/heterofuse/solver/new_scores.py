"""Scores of new rows, given everything else: a damped Newton's method for each sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.chunks.dataset import Chunk
from heterofuse.solver.hessians import add_sample_hessians
from heterofuse.solver.problem import Factors, Problem, Sweep

MOST_STEPS = 60
MOST_HALVINGS = 40
SLIGHT = 0.1  # the share of a sample's curvature up to which the added pull is not needed
ENOUGH = 1e-9  # the gain in log-density below which a sample is done


class Pull(NamedTuple):
    """A positive definite ``precision``, and what was ``added`` to the fit's own to make it so."""

    precision: Array
    added: Array


def score_rows(problem: Problem, effects: Array, loadings: Array, pull: Pull) -> Array:
    """The scores that minimise each sample's loss + ½·aᵀ·precision·a.

    In the fit, AᵀA = I pulls on every sample in just this way, so training samples get their own scores back.
    """
    start = Factors(effects, np.zeros((len(problem.basis), 0)), loadings[:, :0])
    return np.vstack(problem.map(_score_partition, start, (), loadings, pull))


def _score_partition(sweep: Sweep, loadings: Array, pull: Pull) -> Array:
    scores = []
    for rows, chunks in sweep.chunks():
        fixed = [sweep.theta(rows, block) for block in range(len(chunks))]
        samples = _Rows(sweep, chunks, fixed, loadings, pull.precision)
        scores.append(samples.without(pull.added, samples.solve()))
    return np.vstack(scores)


class _Rows:
    def __init__(
        self, sweep: Sweep, chunks: Sequence[Chunk], fixed: Sequence[Array], loadings: Array, precision: Array
    ) -> None:
        self.blocks = list(zip(sweep.families, chunks, fixed, (loadings[run] for run in sweep.runs), strict=True))
        self.precision, self.count = precision, len(fixed[0])

    def _evaluate(self, rows: Array, scores: Array, hessians: Array | None = None) -> tuple[Array, Array]:
        """These samples' objectives and gradients; their curvature is added to ``hessians``."""
        gradient = scores @ self.precision
        objective = np.vecdot(scores, gradient) / 2
        for family, (values, weights), fixed, loadings in self.blocks:
            theta, seen = fixed[rows] + scores @ loadings.T, 1.0 if weights is None else weights[rows]
            loss, slope = family.loss_and_gradient(values[rows], theta)
            objective += (loss * seen).sum(axis=1)
            gradient += (slope * seen) @ loadings
            if hessians is not None:
                add_sample_hessians(hessians, family.curvature(values[rows], theta) * seen, loadings)
        return objective, gradient

    def without(self, added: Array, scores: Array) -> Array:
        """The solution after a Newton's step that takes ``added`` out again, in the samples whose data outweigh it."""
        hessians = np.tile(self.precision, (self.count, 1, 1))
        self._evaluate(np.arange(self.count), scores, hessians)
        firm = np.trace(np.linalg.solve(hessians, added[None]), axis1=1, axis2=2) < SLIGHT
        scores[firm] += np.linalg.solve(hessians[firm] - added, (scores[firm] @ added)[..., None])[..., 0]
        return scores

    def solve(self) -> Array:
        scores, rows = np.zeros((self.count, len(self.precision))), np.arange(self.count)
        for _ in range(MOST_STEPS):
            hessians = np.tile(self.precision, (len(rows), 1, 1))
            objective, gradient = self._evaluate(rows, scores[rows], hessians)
            step = np.linalg.solve(hessians, gradient[..., None])[..., 0]
            unfinished = np.vecdot(step, gradient) > ENOUGH * (1 + 1e-3 * np.abs(objective))
            rows, step, objective = rows[unfinished], step[unfinished], objective[unfinished]
            if not len(rows):
                break
            trying = np.arange(len(rows))
            for _ in range(MOST_HALVINGS):
                trial = scores[rows[trying]] - step[trying]
                better = self._evaluate(rows[trying], trial)[0] <= objective[trying]
                scores[rows[trying[better]]] = trial[better]
                trying = trying[~better]
                if not len(trying):
                    break
                step[trying] /= 2
        return scores
