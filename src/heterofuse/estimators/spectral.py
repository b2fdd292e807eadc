"""What GSCA and logistic PCA share: one λ on the singular values of Θ less its offsets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.limits import check_dense_size
from heterofuse._utils.paths import PathLike
from heterofuse._utils.progress import Progress
from heterofuse.estimators.pipeline import PenalisedModel
from heterofuse.families import Family, Gaussian
from heterofuse.penalties import GDP, SCAD, Penalty, Prior, SpectralPrior
from heterofuse.prepare.alignment import Alignment
from heterofuse.prepare.build_problem import Prepared
from heterofuse.results.result import FitResult
from heterofuse.selection.fitting import Start, start_for_rank
from heterofuse.selection.plan import Plan
from heterofuse.solver.descent import Solution

SATURATED = 0.05  # of the noise variance that a PCA of the block leaves
DIVERGED = 20.0  # a log-odds, or a log rate over the feature's mean, that no data could support


class SpectralModel(PenalisedModel):
    """A model with a concave penalty on singular values, or with none and an exact rank."""

    def __init__(
        self,
        families: Mapping[str, str | Family] | str | Family | None = None,
        *,
        penalty: Penalty | str | None = GDP(),
        lam: str | float = "cv",
        dispersion: str | float | Mapping[str, float] = "auto",
        scale: str | None = "noise",
        n_components: int | None = None,
        size_factors: Any = "auto",
        cv: int = 1,
        split: str = "random",
        n_jobs: int | None = None,
        accelerate: bool = True,
        max_iter: int = 2000,
        tol: float = 1e-5,
        random_state: Any = 0,
        progress: bool = True,
        checkpoint: PathLike | None = None,
    ) -> None:
        self._keep(locals())

    @property
    def _exact(self) -> bool:
        return self.penalty is None or self.lam == 0

    @property
    def _rank_is_asked_for(self) -> bool:
        return self._exact or self.lam == "rank"

    @property
    def _lam_words(self) -> list[str]:
        return ["cv", "rank"]

    @property
    def _function(self) -> Penalty:
        return GDP() if self.penalty is None else super()._function

    def _check_penalty(self) -> None:
        if self.penalty is not None:
            super()._check_penalty()

    def _check_settings(self) -> None:
        if isinstance(self.lam, Mapping):
            raise ValueError(f"{type(self).__name__} has one λ for all blocks. Pass a number, or use PESCA.")
        super()._check_settings()
        if self._rank_is_asked_for and self.n_components is None:
            raise ValueError("penalty=None, lam=0 and lam='rank' fit a given rank: set n_components.")

    def _prior(self, alignment: Alignment, lams: Mapping[str, float]) -> Prior:
        width = sum(len(columns) for columns in alignment.columns.values())
        return SpectralPrior(
            self._function, (slice(0, width),), (0.0 if self._exact else float(lams[alignment.names[0]]),)
        )

    def _plan(self, prepared: Prepared) -> Plan:
        plan, problem = super()._plan(prepared), prepared.problem
        if not self.accelerate:
            check_dense_size(
                "The full SVD's matrix", (len(problem.basis), sum(problem.data.widths)), "Leave accelerate on"
            )
        if self._rank_is_asked_for and plan.growth.most < (self.n_components or 0):
            raise ValueError(
                f"These data allow at most {plan.growth.most} components, not n_components={self.n_components}."
            )
        floors = {block: SATURATED / problem.families[block].curvature_bound for block in prepared.free_variances}
        return replace(plan, rescale=True, variance_floors=floors)

    def _start(
        self, prepared: Prepared, prior: Prior, plan: Plan, init: Any, rng: np.random.Generator, report: Progress
    ) -> tuple[Start, pd.DataFrame | None]:
        if self._exact and init is None:
            problem, point = plan.growth.fill(*plan.growth.null(prepared.problem), prior, rng)
            return Start(problem, prior, point), None
        if self.lam == "rank" and not self._exact:
            if init is not None:
                raise ValueError("lam='rank' finds its own start; leave out init.")
            return start_for_rank(prepared.problem, prior, plan, rng, report), None
        start, table = super()._start(prepared, prior, plan, init, rng, report)
        if init is not None and self.scale is None and not self.accelerate:
            # The thesis starts from σ² = 1.
            families = [Gaussian(1.0) if b in plan.variance_floors else f for b, f in enumerate(start.problem.families)]
            start = replace(start, problem=start.problem.with_families(families))
        return start, table

    @property
    def _searches(self) -> bool:
        return super()._searches and not self._exact

    def _warnings(self, prepared: Prepared, solution: Solution, plan: Plan) -> list[str]:
        notes, problem, point = super()._warnings(prepared, solution, plan), solution.problem, solution.point
        if self.lam == "rank" and point.rank < plan.growth.most:
            notes.append(
                f"No λ keeps {plan.growth.most} components; the fit has {point.rank}. The rest would be noise."
            )
        for block, name in enumerate(
            prepared.alignment.names if self._exact or isinstance(self._function, SCAD) else ()
        ):
            if not problem.families[block].quadratic:
                own = point.block(problem.data.runs[block])
                swing = np.linalg.norm(own.loadings, axis=1) * np.linalg.norm(own.scores, axis=1).max()
                wild = problem.only(block).sums(own, lambda family, x, theta: [np.abs(theta) > DIVERGED])[0][0] > 0
                if count := int(np.sum(wild & (swing > DIVERGED))):
                    notes.append(
                        f"The loadings of {count} features of {name!r} are diverging, as an exact rank and SCAD allow: "
                        "|Θ| is past "
                        f"{DIVERGED:.0f}, and grows as tol shrinks. Use GDP or Lq, with lam='rank' to keep this rank."
                    )
        return notes

    def _adopt(self, fit: FitResult) -> None:
        super()._adopt(fit)
        self.lam_ = next(iter(fit.blocks.values())).lam
        self.singular_values_ = pd.Series(np.linalg.norm(fit.point().loadings, axis=0), fit.components)
