"""A family's cell-wise work on a tile, a few rows at a time.

A tile of a very wide block is larger than the cache, since its matrix products need a fair number of rows.
Temporaries of that size cost more in page faults than in arithmetic.
"""

from __future__ import annotations

from heterofuse._typing import Array
from heterofuse.families import Family
from heterofuse.solver.panels import CHUNK_CELLS, Tile


def _strips(theta: Array) -> list[slice]:
    height = max(1, CHUNK_CELLS // theta.shape[1])
    return [slice(first, first + height) for first in range(0, len(theta), height)]


def tile_gradient(family: Family, tile: Tile, theta: Array) -> tuple[float, Array]:
    """The summed loss and the gradient over the cells that count. May overwrite ``theta``."""
    if theta.size <= 2 * CHUNK_CELLS:
        return family.total_and_gradient(tile.values, theta, tile.weights)
    total = 0.0
    for rows in _strips(theta):
        own, weights = theta[rows], None if tile.weights is None else tile.weights[rows]
        loss, gradient = family.total_and_gradient(tile.values[rows], own, weights)
        total += loss
        if gradient is not own:
            own[:] = gradient
    return total, theta


def tile_curvature(family: Family, tile: Tile, theta: Array) -> Array:
    """The curvature of the cells that count, and 0 at the others. Overwrites ``theta``."""
    for rows in _strips(theta):
        curvature = family.curvature(tile.values[rows], theta[rows])
        theta[rows] = curvature if tile.weights is None else curvature * tile.weights[rows]
    return theta
