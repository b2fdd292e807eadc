"""A block's loss and its gradient in the two factors of Θ, by the solver's pass over the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.chunks.dataset import Partition
from heterofuse.families import Family
from heterofuse.kernels.cellwise import chunk_gradient
from heterofuse.solver.problem import Problem


def block_loss(problem: Problem, left: Array, right: Array) -> tuple[float, Array, Array]:
    """A one-block problem's loss at Θ = left·right, and its gradient in each."""
    data, (family,) = problem.data, problem.families
    left, right, exposures = (array.astype(data.dtype, copy=False) for array in (left, right, problem.exposures))
    losses, by_row, by_feature = zip(*data.map(_loss_pass, [left, exposures], right, family), strict=True)
    return sum(losses), np.concatenate(by_row, dtype=float), sum(by_feature[1:], by_feature[0]).astype(float)


def _loss_pass(
    partition: Partition, blocks: Any, left: Array, exposures: Array, right: Array, family: Family
) -> tuple[float, Array, Array]:
    total, by_row, by_feature = 0.0, np.empty_like(left), np.zeros_like(right)
    for rows, (chunk,) in partition.chunks(blocks):
        theta = left[rows] @ right
        if family.takes_size_factors:
            theta += exposures[rows]
        loss, gradient = chunk_gradient(family, chunk, theta)
        total += loss
        by_row[rows] = gradient @ right.T
        by_feature += left[rows].T @ gradient
    return total, by_row, by_feature
