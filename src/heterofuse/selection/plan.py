"""The settings of a fit that the search for λ and the final descent share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from heterofuse.penalties import Prior
from heterofuse.selection.growth import Growth
from heterofuse.solver.descent import Observer, Solution, solve
from heterofuse.solver.problem import Factors, Problem

Report = Callable[[str], None]
"""Told of each unit of work done, with the name of the stage."""


@dataclass(frozen=True)
class Plan:
    """``sized`` lists the blocks whose size factors come from the data. With ``rescale``, a fold's λ is in
    proportion to its cells. ``folds=1`` is one split that holds out a tenth.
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

    def descend(
        self,
        problem: Problem,
        prior: Prior,
        start: Factors,
        *,
        max_iter: int,
        tol: float,
        accelerate: bool = True,
        observe: Observer | None = None,
    ) -> Solution:
        """Run the solver that suits the plan."""
        return solve(problem, prior, start, max_iter=max_iter, tol=tol, accelerate=accelerate, observe=observe)
