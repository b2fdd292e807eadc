"""Chapter 2's methods of a given rank: linear PCA with missing cells, Gifi, and projection logistic PCA."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse._utils.checks import check_number, make_rng
from heterofuse._utils.limits import check_dense_size
from heterofuse.chunks.feature_stats import FeatureStats
from heterofuse.errors import DataError
from heterofuse.estimators.base import Model
from heterofuse.families import Bernoulli, Family, Gaussian
from heterofuse.penalties import GDP, SpectralPrior
from heterofuse.prepare.alignment import Alignment, check_support
from heterofuse.prepare.build_problem import Prepared, prepare
from heterofuse.prepare.scaling import in_units
from heterofuse.results.from_solution import labelled_fit
from heterofuse.results.result import FitResult
from heterofuse.selection.growth import Growth
from heterofuse.selection.plan import Plan
from heterofuse.solver.descent import Solution
from heterofuse.solver.problem import Factors, Problem
from heterofuse.solver.projection import fit_projection, saturated
from heterofuse.solver.singular_values import orthogonalised


class FixedRankModel(Model):
    """A method with no penalty, and so no posterior."""

    n_components: int
    max_iter: int
    tol: float
    _family: ClassVar[Family]

    @abstractmethod
    def _solution(self, prepared: Prepared) -> Solution:
        """Fit the problem."""

    def _check_settings(self) -> None:
        check_number("n_components", self.n_components, 1, whole=True)
        check_number("max_iter", self.max_iter, 0, whole=True)
        check_number("tol", self.tol, 0)

    def _prepare(self, alignment: Alignment, stats: dict[str, FeatureStats], covariates: Any) -> Prepared:
        return prepare(
            alignment,
            stats,
            covariates,
            make_rng(0),
            families=self._family,
            dispersion=1.0,
            scale=None,
            size_factors=None,
            float32_tol=0,
        )

    def _solve(self, alignment: Alignment, stats: dict[str, FeatureStats], init: Any, covariates: Any) -> FitResult:
        if init is not None:
            raise ValueError(f"{type(self).__name__} starts from an SVD; leave out init.")
        prepared = self._prepare(alignment, stats, covariates)
        basis = prepared.problem.basis
        if self.n_components > (most := min(len(basis) - basis.shape[1], sum(prepared.problem.data.widths))):
            raise ValueError(f"These data allow at most {most} components, not n_components={self.n_components}.")
        solution = self._solution(prepared)
        notes = (
            []
            if solution.converged
            else [f"The fit did not converge in {self.max_iter} iterations. Raise max_iter, or tol."]
        )
        return replace(labelled_fit(prepared, solution, [0.0] * len(alignment.blocks)), notes=notes)


def _flat_prior(prepared: Prepared) -> SpectralPrior:
    return SpectralPrior(GDP(), (slice(0, sum(prepared.problem.data.widths)),), (0.0,))


class LinearPCA(FixedRankModel):
    """Least-squares PCA that skips missing cells. Several blocks are set side by side.

    Parameters
    ----------
    n_components : int
    standardise : bool
        Whether each feature is divided by its standard deviation for the fit.
    max_iter : int
    tol : float
    """

    standardise: bool
    _family = Gaussian()

    def __init__(
        self, n_components: int = 2, *, standardise: bool = False, max_iter: int = 2000, tol: float = 1e-9
    ) -> None:
        self._keep(locals())

    @property
    def _standardises(self) -> bool:
        return self.standardise

    def _prepare(self, alignment: Alignment, stats: dict[str, FeatureStats], covariates: Any) -> Prepared:
        prepared = super()._prepare(alignment, stats, covariates)
        if not self._standardises:
            return prepared
        stds = [stats[name].std[alignment.columns[name]] for name in alignment.names]
        units = [unit and replace(unit, scale=std) for unit, std in zip(prepared.units, stds, strict=True)]
        return replace(prepared, units=units, problem=in_units(prepared.problem, units, np.float64))

    def _solution(self, prepared: Prepared) -> Solution:
        plan, prior = Plan(Growth(self.n_components)), _flat_prior(prepared)
        problem, point = plan.growth.fill(*plan.growth.null(prepared.problem), prior, make_rng(0))
        return plan.descend(problem, prior, point, max_iter=self.max_iter, tol=self.tol)


class Gifi(LinearPCA):
    """Non-linear PCA with optimal scaling, for binary data.

    With two categories a feature has one quantification up to sign and scale, so this is multiple
    correspondence analysis, and PCA of the standardised features. Predictions are on the 0/1 scale.

    Parameters
    ----------
    n_components : int
    max_iter : int
    tol : float
    """

    def __init__(self, n_components: int = 2, *, max_iter: int = 2000, tol: float = 1e-9) -> None:
        self._keep(locals())

    @property
    def _standardises(self) -> bool:
        return True

    def _prepare(self, alignment: Alignment, stats: dict[str, FeatureStats], covariates: Any) -> Prepared:
        check_support(alignment.blocks, dict.fromkeys(alignment.blocks, Bernoulli()))
        return super()._prepare(alignment, stats, covariates)


class ProjectionLogisticPCA(FixedRankModel):
    """Logistic PCA in which the scores are a projection of the data, so they cannot overfit.

    Parameters
    ----------
    n_components : int
    m : float
        The log-odds that stands for an observed 1; 2.94 is a probability of 0.95.
    max_iter : int
    tol : float
    """

    m: float
    _family = Bernoulli()

    def __init__(self, n_components: int = 2, *, m: float = 2.94, max_iter: int = 2000, tol: float = 1e-6) -> None:
        self._keep(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        check_number("m", self.m, 1e-6)

    def _score_rows(self, problem: Problem, effects: Array, loadings: Array, precision: Array) -> Array:
        lengths = np.linalg.norm(self._fitted.point().loadings, axis=0)
        return saturated(problem.data.to_array(), effects[:, 0], self.m) @ loadings / lengths**2

    def _solution(self, prepared: Prepared) -> Solution:
        problem = prepared.problem
        if problem.basis.shape[1] > 1:
            raise DataError("ProjectionLogisticPCA takes no covariates. Use LogisticPCA.")
        check_dense_size(
            "ProjectionLogisticPCA's matrix", (len(problem.basis), sum(problem.data.widths)), "Use LogisticPCA"
        )
        x = problem.data.to_array()
        offsets, loadings, history, converged = fit_projection(x, self.n_components, self.m, self.max_iter, self.tol)
        projected = saturated(x, offsets, self.m) @ loadings
        scores, triangle = np.linalg.qr(np.hstack([problem.basis, projected]))
        effects = (offsets + loadings @ projected.mean(axis=0))[:, None] / problem.basis[0, 0]
        point = Factors(effects, scores[:, 1:], loadings @ triangle[1:, 1:].T)
        return Solution(problem, orthogonalised(_flat_prior(prepared), point), history, converged)
