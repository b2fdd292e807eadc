"""The fit that the penalised estimators share: prepare, choose λ or find a start, descend, label."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heterofuse.bayes.request import Request
from heterofuse.bayes.target import Target
from heterofuse.data.fit import Fit
from heterofuse.data.layout import Layout
from heterofuse.data.survey import Survey
from heterofuse.estimators.base import Model
from heterofuse.estimators.labelling import cv_table, labelled_fit, start_from
from heterofuse.estimators.preparation import Prepared, prepare
from heterofuse.estimators.progress import Progress
from heterofuse.estimators.settings import check_choice, check_number, make_rng
from heterofuse.penalties import PENALTIES, Penalty, Prior
from heterofuse.selection.fitting import Start, finish, start_at, start_by_search
from heterofuse.selection.growth import Growth
from heterofuse.selection.ladder import blocks_of_runs
from heterofuse.selection.plan import Plan
from heterofuse.selection.search import search_by_family, search_by_run
from heterofuse.solver.descent import Solution

MOST_COMPONENTS = 100
MOST_FOLDS = 100
SEARCHES = {"cv": search_by_run, "cv_family": search_by_family}


class PenalisedModel(Model):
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
    progress: bool

    @abstractmethod
    def _prior(self, layout: Layout, lams: Mapping[str, float]) -> Prior:
        """The prior at these λ for the blocks."""

    @property
    def _function(self) -> Penalty:
        return PENALTIES[self.penalty.lower()]() if isinstance(self.penalty, str) else self.penalty

    def _families(self, layout: Layout) -> Any:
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

    def _solve(self, layout: Layout, surveys: dict[str, Survey], init: Any, covariates: Any) -> Fit:
        rng = make_rng(self.random_state)
        prior = self._prior(layout, self._given_lams(layout))
        with Progress(self.progress) as report:
            prepared = prepare(
                layout,
                surveys,
                covariates,
                rng,
                families=self._families(layout),
                dispersion=self.dispersion,
                scale=self.scale,
                size_factors=self.size_factors,
                float32_tol=self.tol if self.accelerate else 0,
            )
            report("Preparing")
            plan = self._plan(prepared)
            start, table = self._start(prepared, prior, plan, init, rng, report)
            start, solution = finish(start, plan, lambda start, solution: report("Fitting"))
        lams = [
            lam
            for lam, blocks in zip(start.prior.lams, blocks_of_runs(start.problem, start.prior), strict=True)
            for _ in blocks
        ]
        return replace(
            labelled_fit(prepared, solution, lams), cv_results=table, notes=self._warnings(prepared, solution, plan)
        )

    def to_pymc(
        self, *, structure: str = "selected", sample_dispersion: bool = False, offset_sd: float | None = None
    ) -> Any:
        """The same model in PyMC. Its initial point is the fit, which is its mode.

        Parameters
        ----------
        structure : {"selected", "free"}
            Whether loadings that the fit set to zero stay zero.
        sample_dispersion : bool
            Give each Gaussian block's noise variance a log-uniform prior, in place of its estimate.
        offset_sd : float, optional
            Give the offsets a normal prior of this standard deviation, in place of a flat one. It is
            centred on 0 on the link scale; in a Gaussian block, on the feature's mean, in units of
            its standard deviation.

        Returns
        -------
        pymc.Model
            With ``scores``, ``loadings_<block>`` and ``offsets_<block>`` in the data's units, and the
            observed variables ``data_<block>``.
        """
        from heterofuse.bayes.model import build_model

        return build_model(self._target(structure, sample_dispersion, offset_sd))

    def sample(
        self,
        draws: int = 500,
        tune: int = 500,
        chains: int = 2,
        random_seed: int | None = None,
        *,
        method: str = "nuts",
        sampler: str | None = None,
        structure: str = "selected",
        sample_dispersion: bool = False,
        offset_sd: float | None = None,
        theta: bool = False,
        log_likelihood: bool = False,
        posterior_predictive: bool | str = False,
        cores: int | None = None,
        target_accept: float = 0.8,
        max_treedepth: int | None = None,
        max_memory: float | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Draw from the posterior, given λ, the number of components and, by default, their structure.

        Parameters
        ----------
        draws, tune, chains : int
        random_seed : int, optional
        method : {"nuts", "laplace"}
            ``"laplace"`` is a quick Gaussian approximation with the same output.
        sampler : {"nutpie", "pymc"}, optional
            By default nutpie if it is installed.
        structure, sample_dispersion, offset_sd
            See :meth:`to_pymc`.
        theta : bool
            Keep each draw's Θ, as ``theta_<block>``.
        log_likelihood : bool
            Keep each observed cell's log-likelihood, for ``arviz.loo``.
        posterior_predictive : bool or "missing"
            Draw new data for every cell, or for the missing cells alone.
        cores, target_accept, max_treedepth
            Passed to NUTS. The depth is 10 by default, and 6 above 50,000 parameters, where deeper
            trees take hours.
        max_memory : float, optional
            In bytes; by default what is available. A run that needs more is refused at once.
        progress : bool, optional
            By default, the estimator's setting.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses. The draws are aligned to the fit, in the data's units.
        """
        from heterofuse.bayes.sampling import sample

        for name, value, lowest in (("draws", draws, 1), ("tune", tune, 0), ("chains", chains, 1)):
            check_number(name, value, lowest, whole=True)
        check_choice("method", method, ["nuts", "laplace"])
        check_choice("sampler", sampler, [None, "nutpie", "pymc"])
        check_number("target_accept", target_accept, 0.01, 0.9999)
        if not isinstance(posterior_predictive, bool):
            check_choice("posterior_predictive, if not True or False,", posterior_predictive, ["missing"])
        shown = self.progress if progress is None else progress
        request = Request(
            draws=draws,
            tune=tune,
            chains=chains,
            method=method,
            sampler=sampler,
            theta=theta,
            log_likelihood=log_likelihood,
            posterior_predictive=posterior_predictive,
            cores=cores,
            target_accept=target_accept,
            max_treedepth=max_treedepth,
            max_memory=max_memory,
            progress=shown,
        )
        with Progress(shown) as report:
            return sample(self._target(structure, sample_dispersion, offset_sd), request, make_rng(random_seed), report)

    def _target(self, structure: str, sample_dispersion: bool, offset_sd: float | None) -> Target:
        check_choice("structure", structure, ["selected", "free"])
        if offset_sd is not None:
            check_number("offset_sd", offset_sd, 1e-6)
        fit = self._fitted
        prior = self._prior(fit.layout, {name: block.lam for name, block in fit.blocks.items()})
        return Target(fit, prior, structure == "free", sample_dispersion, offset_sd)

    def _given_lams(self, layout: Layout) -> dict[str, float]:
        if not isinstance(self.lam, Mapping):
            return dict.fromkeys(layout.names, 0.0 if isinstance(self.lam, str) else float(self.lam))
        if set(self.lam) != set(layout.blocks):
            raise ValueError(
                f"lam names the blocks {list(self.lam)}; it needs a value for each of {list(layout.blocks)}."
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
            names = [", ".join(prepared.layout.names[b] for b in blocks) for blocks in blocks_of_runs(problem, prior)]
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
