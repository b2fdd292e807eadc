"""The thesis's step for penalties on singular values: a full SVD of the working matrix (chapters 3 and 4)."""

from __future__ import annotations

import numpy as np

from heterofuse._typing import Array
from heterofuse.penalties import Prior
from heterofuse.solver.problem import Factors, Problem, Sweep


def full_gradient(problem: Problem, point: Factors) -> tuple[Array, Array]:
    """Each block's loss, and the gradient in all of Θ as one dense matrix."""
    losses, gradients = zip(*problem.map(_gradient_pass, point), strict=True)
    return np.sum(losses, axis=0), np.vstack(gradients)


def _gradient_pass(sweep: Sweep) -> tuple[Array, Array]:
    losses, whole = np.zeros(len(sweep.runs)), np.empty((len(sweep.left), sweep.runs[-1].stop))
    with np.errstate(over="ignore", invalid="ignore"):
        for rows, tiles in sweep:
            for block, (values, weights), theta in tiles:
                loss, whole[rows, sweep.runs[block]] = sweep.families[block].total_and_gradient(values, theta, weights)
                losses[block] += loss
    return losses, whole


def threshold(problem: Problem, prior: Prior, point: Factors, gradient: Array, curvature: float, most: int) -> Factors:
    """Minimise the surrogate over all Θ of rank up to ``most``, given that ``point`` has orthogonal loadings."""
    along = problem.basis.T @ gradient
    working = point.scores @ point.loadings.T - (gradient - problem.basis @ along) / curvature
    left, values, right = np.linalg.svd(working, full_matrices=False)
    current = np.zeros(len(values))
    current[: point.rank] = np.sort(np.linalg.norm(point.loadings, axis=0))[::-1]
    shrunk = values - prior.function.slope(current, prior.strengths[0]) / curvature
    kept = np.flatnonzero(shrunk > 1e-12 * values[0])[:most]
    return Factors(point.effects - along.T / curvature, left[:, kept], right[kept].T * shrunk[kept])
