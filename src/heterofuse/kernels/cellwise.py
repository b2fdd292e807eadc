"""A family's cell-wise work on a chunk, a few rows at a time.

A chunk of a very wide block is larger than the cache, since its matrix products need a fair number of rows.
Temporaries of that size cost more in page faults than in arithmetic.
"""

from __future__ import annotations

from heterofuse._utils.aliases import Array
from heterofuse.chunks.dataset import CHUNK_CELLS, Chunk
from heterofuse.families import Family


def _strips(theta: Array) -> list[slice]:
    height = max(1, CHUNK_CELLS // theta.shape[1])
    return [slice(first, first + height) for first in range(0, len(theta), height)]


def chunk_gradient(family: Family, chunk: Chunk, theta: Array) -> tuple[float, Array]:
    """The summed loss and the gradient over the cells that count. May overwrite ``theta``."""
    if theta.size <= 2 * CHUNK_CELLS:
        return family.total_and_gradient(chunk.values, theta, chunk.weights)
    total = 0.0
    for rows in _strips(theta):
        own, weights = theta[rows], None if chunk.weights is None else chunk.weights[rows]
        loss, gradient = family.total_and_gradient(chunk.values[rows], own, weights)
        total += loss
        if gradient is not own:
            own[:] = gradient
    return total, theta


def chunk_curvature(family: Family, chunk: Chunk, theta: Array) -> Array:
    """The curvature of the cells that count, and 0 at the others. Overwrites ``theta``."""
    for rows in _strips(theta):
        curvature = family.curvature(chunk.values[rows], theta[rows])
        theta[rows] = curvature if chunk.weights is None else curvature * chunk.weights[rows]
    return theta
