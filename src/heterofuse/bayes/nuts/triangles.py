"""Small triangular matrices, for gradients that pass through a Cholesky factor."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import lapack

from heterofuse._utils.aliases import Array


def lower_inverse(matrix: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    return np.asarray(lapack.dtrtri(matrix.T)[0].T)


def mirror_lower(matrix: Array) -> Array:
    """The symmetric matrix with this lower triangle."""
    return np.where(_lower(len(matrix)), matrix, matrix.T)


@cache
def _lower(size: int) -> Array:
    return np.tri(size, dtype=bool)
