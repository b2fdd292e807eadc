"""The settings of a fit that the search for λ and the final descent share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from heterofuse.penalties import Prior
from heterofuse.selection.growth import Growth
from heterofuse.solver.descent import Solution
from heterofuse.solver.minimise import minimise
from heterofuse.solver.problem import Factors, Problem

Report = Callable[[str], None]
"""Told of each unit of work done, with the name of the stage."""


@dataclass(frozen=True)
class Plan:
    """How to search and how to descend.

    ``sized`` lists the blocks whose size factors come from the data. ``folds=1`` is one split that holds out
    a tenth. With ``rescale`` a fold's λ is in proportion to its cells, as it always is for Gaussian blocks.
    ``variance_floors`` lists the blocks whose noise variance is estimated with the rest, each with the
    variance that means saturation. ``init`` is the user's start.
    """

    growth: Growth
    sized: tuple[int, ...] = ()
    folds: int = 1
    diagonal: bool = False
    rescale: bool = False
    n_jobs: int | None = None
    accelerate: bool = True
    max_iter: int = 1000
    tol: float = 1e-5
    variance_floors: Mapping[int, float] = field(default_factory=dict)
    init: Factors | None = None

    def descend(self, problem: Problem, prior: Prior, start: Factors, joint: bool = False, **options: Any) -> Solution:
        """Minimise. With ``joint``, the noise variances are estimated too."""
        floors = self.variance_floors if joint else None
        return minimise(problem, prior, start, most=self.growth.most, variance_floors=floors, **options)
