"""The settings of a fit that the search for λ and the final descent share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from heterofuse.penalties import Prior, SpectralPrior
from heterofuse.selection.growth import Growth
from heterofuse.solver.descent import Descent, Observer, Solution, run
from heterofuse.solver.problem import Factors, Problem
from heterofuse.solver.singular_values import FullDescent, PartialDescent, Variances, orthogonalised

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

    def descend(
        self,
        problem: Problem,
        prior: Prior,
        start: Factors,
        *,
        max_iter: int,
        tol: float,
        accelerate: bool = True,
        joint: bool = False,
        observe: Observer | None = None,
    ) -> Solution:
        """Run the solver that suits the prior. With ``joint``, it also estimates the noise variances."""
        if not isinstance(prior, SpectralPrior):
            return run(Descent(problem, prior, start, accelerate), max_iter=max_iter, tol=tol, observe=observe)
        variances = Variances(self.variance_floors if joint else {})
        stepper = (PartialDescent if accelerate else FullDescent)(problem, prior, start, variances, self.growth.most)
        solution = run(stepper, max_iter=max_iter, tol=tol, observe=observe)
        # Momentum leaves the columns slightly oblique, where the group penalty overstates the spectral one.
        oblique, solution.point = solution.point, orthogonalised(prior, solution.point)
        solution.history[-1] -= max(0.0, float(prior.value(oblique.loadings) - prior.value(solution.point.loadings)))
        solution.history = [value - variances.term(solution.problem) for value in solution.history]
        return solution
