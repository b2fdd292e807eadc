"""Size factors: each sample's depth in a block of counts."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse._utils.ids import label
from heterofuse.errors import DataError
from heterofuse.solver.problem import Problem
from heterofuse.solver.start import left_product, mean_curvature, null_model, residual_spectrum

DEPTH_SHARE = 0.15


def with_size_factors(problem: Problem, blocks: Collection[int]) -> Problem:
    """The problem with these blocks' size factors set: each sample's count over the count expected in its cells."""
    exposures = problem.exposures.copy()
    for block in blocks:
        alone = problem.only(block)
        means = alone.sums(alone.zeros(), lambda family, x, theta: [x])[0][0] / alone.counts[0]
        exposures[:, block] = log_size_factors(alone, means)
    return replace(problem, exposures=exposures)


def log_size_factors(problem: Problem, means: Array) -> Array:
    """For a one-block problem, given each feature's mean count. A sample with no cell gets 0."""
    counted, expected = problem.sums(problem.zeros(), lambda f, x, theta: [x, np.broadcast_to(means, x.shape)], axis=1)[
        0
    ]
    # Half a count on both sides keeps an empty library finite.
    return np.log((counted + 0.5) / (expected + 0.5))


def depth_varies(problem: Problem, rng: np.random.Generator) -> bool:
    """Whether much of what varies in a one-block problem moves all its features together, as sequencing depth does.

    Without that, size factors would only add noise and a spurious component.
    """
    null = null_model(problem)
    scores = residual_spectrum(problem, null, 10, rng).vectors
    weights = mean_curvature(problem, null)
    loadings, weights = left_product(problem, null, scores) / weights, np.minimum(weights, 1)
    return bool(np.sum((loadings @ weights) ** 2) > DEPTH_SHARE * weights.sum() * np.sum(loadings**2 @ weights))


def given_log_sizes(name: str, sizes: Any, rows: pd.Index, samples: pd.Index) -> Array:
    """The logs of the user's size factors for ``samples``; 0 for those that are not among the block's ``rows``."""
    if not isinstance(sizes, pd.Series):
        if np.shape(sizes) != (len(rows),):
            raise DataError(
                f"Block {name!r} has {len(rows)} samples, but its size_factors have shape {np.shape(sizes)}."
            )
        sizes = pd.Series(sizes, rows)
    if sizes.index.has_duplicates:
        raise DataError(f"The size_factors of block {name!r} list a sample twice. Keep one.")
    values = pd.to_numeric(sizes, errors="coerce").reindex(samples).to_numpy(float, na_value=np.nan)
    usable = np.isfinite(values) & (values > 0)
    if (bad := ~usable & samples.isin(rows)).any():
        raise DataError(
            f"Block {name!r} needs a size factor above 0 for sample {label(samples[bad][0])}, not {values[bad][0]}."
        )
    return np.log(np.where(usable, values, 1))
