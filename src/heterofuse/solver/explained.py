"""How much of a block each covariate and each component explains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from heterofuse._typing import Array
from heterofuse.families import Gaussian
from heterofuse.solver.problem import Factors, Problem, Sweep
from heterofuse.solver.start import left_product, null_model

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)


def explained(problem: Problem, point: Factors, scale: Array) -> tuple[Array, float]:
    """For a one-block problem: the share of each column of the basis but the first and of each component, and in all.

    ``scale`` takes a Gaussian block's features back to the data's units.
    """
    left = np.hstack([problem.basis[:, 1:], point.scores])
    right = np.hstack([point.effects[:, 1:], point.loadings]).astype(float)
    if not right.any():
        return np.zeros(left.shape[1]), 0.0
    if isinstance(problem.families[0], Gaussian):
        return _variance(problem.with_families([Gaussian()]), point, left, right, scale)
    return _deviance(problem, point, left, right)


def _faded(point: Factors, share: float) -> Factors:
    """The offsets, and this share of everything else."""
    effects = point.effects * share
    effects[:, 0] = point.effects[:, 0]
    return Factors(effects, point.scores, point.loadings * share)


def _variance(problem: Problem, point: Factors, left: Array, right: Array, scale: Array) -> tuple[Array, float]:
    """The thesis's ratio: one minus the residual sum of squares with this term alone over that with none."""
    offsets = _faded(point, 0.0)
    total, residual = (
        problem.sums(at, lambda family, x, theta: [np.square(x - theta)])[0][0] @ scale**2 for at in (offsets, point)
    )
    coverage = sum(problem.map(_observed_squares, problem.zeros(), [left]))
    gains = -2 * left_product(problem, offsets, left) * right.T - coverage * right.T**2
    return np.maximum(gains @ scale**2 / total, 0), float(1 - residual / total)


def _observed_squares(sweep: Sweep, left: Array) -> Array:
    total = np.zeros((left.shape[1], sweep.runs[0].stop))
    for rows, ((_, weights),) in sweep.tiles():
        squares = np.square(left[rows]).T
        total += squares.sum(axis=1, keepdims=True) if weights is None else squares.astype(weights.dtype) @ weights
    return total


def _deviance(problem: Problem, point: Factors, left: Array, right: Array) -> tuple[Array, float]:
    """The deviance explained, shared out by each term's part in the fall of the loss as all fade in together.

    A term alone is no measure here: it can raise the deviance, since the offsets count on the others.
    """
    intercept = replace(problem, basis=problem.basis[:, :1])
    total = float(1 - problem.deviances(point)[0] / intercept.deviances(null_model(intercept))[0])
    falls = -sum(
        weight * np.vecdot(left_product(problem, _faded(point, float(node + 1) / 2), left), right.T)
        for node, weight in zip(NODES, NODE_WEIGHTS, strict=True)
    )
    falls = np.maximum(falls, 0)
    return max(total, 0) * falls / max(falls.sum(), 1e-300), total
