"""Size factors as parameters.

A row's total holds signal as well as depth, and the difference would make a component.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.solver.problem import Factors, Problem

LOWEST_LOG_SIZE = -15.0  # for a sample with no count at all


def without_common_loadings(problem: Problem, point: Factors) -> tuple[Array, Factors]:
    """The same Θ, with each sized block's mean loadings moved into its log size factors, where they cost nothing."""
    exposures, loadings = problem.exposures.copy(), point.loadings.copy(order="F")
    for block in problem.sized:
        means = loadings[problem.data.runs[block]].mean(axis=0)
        loadings[problem.data.runs[block]] -= means
        exposures[:, block] += point.scores @ means * (problem.cells_by_sample[:, block] > 0)
    return exposures, Factors(point.effects, point.scores, loadings)


def with_better_depths(problem: Problem, point: Factors) -> Problem:
    """The problem after a Newton's step in each log size factor."""
    exposures = problem.exposures.copy()
    for block in problem.sized:
        slopes, curvatures = problem.only(block).derivatives(point.block(problem.data.runs[block]), axis=1)
        steps = np.clip(slopes / np.maximum(curvatures, 1e-30), -1, 1)
        exposures[:, block] = np.maximum(exposures[:, block] - steps, LOWEST_LOG_SIZE)
    return replace(problem, exposures=exposures)
