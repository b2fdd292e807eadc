"""The full curvature in each sample's scores, and in each feature's effects and loadings."""

from __future__ import annotations

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.solver.curvature import cell_curvatures
from heterofuse.solver.problem import Factors, Problem, Sweep

OUTER_CELLS = 2**22


def weighted_grams(weights: Array, vectors: Array) -> Array:
    """Σ_j weights[i, j]·v_j·v_jᵀ for each i, by matrix products over a few j at a time."""
    length, width = vectors.shape
    total, step = np.zeros((len(weights), width * width)), max(1, OUTER_CELLS // max(1, width * width))
    for first in range(0, length, step):
        some = vectors[first : first + step]
        total += weights[:, first : first + step] @ (some[:, :, None] * some[:, None, :]).reshape(len(some), -1)
    return total.reshape(len(weights), width, width)


def add_sample_hessians(total: Array, curvature: Array, loadings: Array) -> None:
    """Add one chunk's part of its samples' Hessians, skipping the components that are not in its block."""
    active = np.flatnonzero(loadings.any(axis=0))
    total[:, active[:, None], active] += weighted_grams(curvature, loadings[:, active])


def sample_hessians(problem: Problem, point: Factors) -> Array:
    """Samples × components × components."""
    return np.concatenate(problem.map(_sample_pass, point, (), point.rank))


def _sample_pass(sweep: Sweep, rank: int) -> Array:
    total = np.zeros((len(sweep.left), rank, rank))
    for rows, run, curvature in cell_curvatures(sweep):
        add_sample_hessians(total[rows], curvature, sweep.right[len(sweep.right) - rank :, run].T)
    return total


def feature_hessians(problem: Problem, point: Factors) -> Array:
    """For a one-block problem: features × (terms + components) × (terms + components)."""
    return np.sum(problem.map(_feature_pass, point), axis=0)


def _feature_pass(sweep: Sweep) -> Array:
    total = np.zeros((sweep.right.shape[1], len(sweep.right), len(sweep.right)))
    for rows, _, curvature in cell_curvatures(sweep):
        total += weighted_grams(curvature.T, sweep.left[rows])
    return total
