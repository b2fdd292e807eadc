"""The fit that the penalised estimators share: prepare, choose λ or find a start, descend, label."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.checks import check_choice, check_number, make_rng
from heterofuse._utils.progress import Progress
from heterofuse.chunks.feature_stats import FeatureStats
from heterofuse.estimators.checkpoint import Checkpoint
from heterofuse.estimators.posterior_mixin import BayesianModel
from heterofuse.penalties import PENALTIES, Penalty, Prior
from heterofuse.prepare.alignment import Alignment
from heterofuse.prepare.build_problem import Prepared, prepare
from heterofuse.results.from_solution import labelled_fit, start_from
from heterofuse.results.result import FitResult
from heterofuse.selection.fitting import Start, finish, start_at, start_by_search
from heterofuse.selection.growth import Growth
from heterofuse.selection.ladder import blocks_of_runs
from heterofuse.selection.plan import Plan
from heterofuse.selection.search import cv_table, search_by_family, search_by_run
from heterofuse.solver.descent import Solution

MOST_COMPONENTS = 100
MOST_FOLDS = 100
SEARCHES = {"cv": search_by_run, "cv_family": search_by_family}


class PenalisedModel(BayesianModel):
    """A model whose penalty is a prior on the loadings."""

    families: Any
    penalty: Any
    lam: Any
    dispersion: Any
    scale: str | None
    n_components: int | None
    size_factors: Any
    cv: int
    split: str
    n_jobs: int | None
    accelerate: bool
    max_iter: int
    tol: float
    random_state: Any
    checkpoint: Any

    @property
    def _function(self) -> Penalty:
        return PENALTIES[self.penalty.lower()]() if isinstance(self.penalty, str) else self.penalty

    def _families(self, alignment: Alignment) -> Any:
        """The families to fit these blocks with."""
        return self.families

    def _check_penalty(self) -> None:
        if not isinstance(self.penalty, Penalty):
            check_choice("penalty, if not an object such as hf.GDP(),", self.penalty, PENALTIES)

    def _check_settings(self) -> None:
        self._check_penalty()
        for name, value, words in (("lam", self.lam, self._lam_words), ("dispersion", self.dispersion, ["auto"])):
            for item in value.values() if isinstance(value, Mapping) else [value]:
                if isinstance(item, str) and (name == "dispersion" or item is value):
                    check_choice(f"{name}, if not a number,", item, words)
                else:
                    check_number(name, item, 0)
        check_choice("scale", self.scale, ["noise", "std", None])
        check_choice("split", self.split, ["random", "diagonal"])
        check_number("cv", self.cv, 1, MOST_FOLDS, whole=True)
        check_number("max_iter", self.max_iter, 0, whole=True)
        check_number("tol", self.tol, 0)
        if self.n_components is not None:
            check_number("n_components", self.n_components, 1, whole=True)
        if not (
            self.random_state is None or isinstance(self.random_state, np.random.Generator | np.random.RandomState)
        ):
            check_number("random_state", self.random_state, 0, whole=True)

    @property
    def _rank_is_asked_for(self) -> bool:
        return False

    @property
    def _searches(self) -> bool:
        return isinstance(self.lam, str)

    @property
    def _lam_words(self) -> list[str]:
        return list(SEARCHES)

    def _solve(self, alignment: Alignment, stats: dict[str, FeatureStats], init: Any, covariates: Any) -> FitResult:
        rng = make_rng(self.random_state)
        prior = self._prior(alignment, self._given_lams(alignment))
        with Progress(self.progress) as report:
            prepared = prepare(
                alignment,
                stats,
                covariates,
                rng,
                families=self._families(alignment),
                dispersion=self.dispersion,
                scale=self.scale,
                size_factors=self.size_factors,
                float32_tol=self.tol if self.accelerate else 0,
            )
            report("Preparing")
            plan = self._plan(prepared)
            if self.checkpoint is None:
                start, table = self._start(prepared, prior, plan, init, rng, report)
                start, solution = finish(start, plan, lambda start, solution: report("Fitting"))
            else:
                start, solution, table = self._fit_with_checkpoint(prepared, prior, plan, init, rng, report)
        lams = [
            lam
            for lam, blocks in zip(start.prior.lams, blocks_of_runs(start.problem, start.prior), strict=True)
            for _ in blocks
        ]
        return replace(
            labelled_fit(prepared, solution, lams), cv_results=table, notes=self._warnings(prepared, solution, plan)
        )

    def _fit_with_checkpoint(
        self, prepared: Prepared, prior: Prior, plan: Plan, init: Any, rng: np.random.Generator, report: Progress
    ) -> tuple[Start, Solution, pd.DataFrame | None]:
        checkpoint = Checkpoint(self.checkpoint, prepared, type(self).__name__, self.get_params(deep=False))
        start = checkpoint.resume(prior)
        if start is None:
            start, checkpoint.table = self._start(prepared, prior, plan, init, rng, report)
            checkpoint.write(start)

        def observe(start: Start, solution: Solution) -> None:
            checkpoint.write(start, solution)
            report("Fitting")

        start, solution = finish(start, plan, observe)
        checkpoint.close(start, solution)
        return start, solution, checkpoint.table

    def _given_lams(self, alignment: Alignment) -> dict[str, float]:
        if not isinstance(self.lam, Mapping):
            return dict.fromkeys(alignment.names, 0.0 if isinstance(self.lam, str) else float(self.lam))
        if set(self.lam) != set(alignment.blocks):
            raise ValueError(
                f"lam names the blocks {list(self.lam)}; it needs a value for each of {list(alignment.blocks)}."
            )
        return dict(self.lam)

    def _plan(self, prepared: Prepared) -> Plan:
        problem = prepared.problem
        most = min(
            self.n_components or MOST_COMPONENTS, len(problem.basis) - problem.basis.shape[1], sum(problem.data.widths)
        )
        return Plan(
            Growth(most, prepared.overdispersed),
            sized=prepared.sized,
            folds=self.cv,
            diagonal=self.split == "diagonal",
            n_jobs=self.n_jobs,
            accelerate=self.accelerate,
            max_iter=self.max_iter,
            tol=self.tol,
        )

    def _start(
        self, prepared: Prepared, prior: Prior, plan: Plan, init: Any, rng: np.random.Generator, report: Progress
    ) -> tuple[Start, pd.DataFrame | None]:
        problem, point = prepared.problem, None if init is None else start_from(prepared, init)
        if point is not None and point.rank > (self.n_components or point.rank):
            raise ValueError(f"init has {point.rank} components, more than n_components={self.n_components}.")
        if self._searches:
            start, selection = start_by_search(problem, prior, plan, SEARCHES[self.lam], rng, report, point)
            names = [
                ", ".join(prepared.alignment.names[b] for b in blocks) for blocks in blocks_of_runs(problem, prior)
            ]
            return start, cv_table(selection, names)
        if point is None:
            return start_at(problem, prior, plan, rng), None
        return Start(plan.growth.refresh(problem, point), prior, point), None

    def _warnings(self, prepared: Prepared, solution: Solution, plan: Plan) -> list[str]:
        notes = []
        if solution.saturated:
            notes.append(
                "The fit was stopped because it is saturating: "
                "a noise variance fell below a twentieth of what a PCA of its "
                "block leaves. Raise lam, or give the dispersion."
            )
        elif not solution.converged:
            notes.append(f"The fit did not converge in {len(solution.history) - 1} iterations. Raise max_iter, or tol.")
        if solution.point.rank == plan.growth.most and not self._rank_is_asked_for:
            notes.append(
                f"The fit uses all {plan.growth.most} components allowed, so there may be more. "
                "Raise n_components, or lam."
            )
        return notes
