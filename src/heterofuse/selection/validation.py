"""Fits on training cells, warm-started from one λ to the next, and their loss on the held-out cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from heterofuse._utils.aliases import Array
from heterofuse.penalties import Prior
from heterofuse.penalties.sparsity import column_norms
from heterofuse.prepare.size_factors import with_size_factors
from heterofuse.selection.growth import drop_noise
from heterofuse.selection.ladder import Ladder, blocks_of_runs, ladders
from heterofuse.selection.plan import Plan
from heterofuse.selection.splits import assign_folds, split
from heterofuse.solver.descent import Solution
from heterofuse.solver.problem import Factors, Problem

MOST_ITERATIONS = 30
SETTLED = 0.004  # relative change, over four iterations, in the size of a run's loadings


@dataclass(frozen=True)
class Trial:
    """One vector of λ. The arrays have an entry for each run of the prior, and ``losses`` a row for each fold.

    ``losses`` are held-out deviances over those of the null model, and ``by_feature`` their terms,
    summed over folds. ``groups`` counts a run's components, and ``distinct`` those in no other run.
    ``growth`` is how fast the loadings still grew when the fits were stopped.
    """

    lams: Array
    losses: Array
    by_feature: Array
    groups: Array
    distinct: Array
    growth: Array
    point: Factors
    varied: Array

    @property
    def loss(self) -> Array:
        return self.losses.mean(axis=0)


def _sizes(point: Factors, runs: Sequence[slice]) -> Array:
    """For each run, the sum of its components' norms."""
    return np.array([column_norms(point.loadings[run]).sum() for run in runs]) + 1e-9


@dataclass
class _Fold:
    train: Problem
    test: Problem
    point: Factors
    share: Array  # of λ

    def held_out(self) -> Array:
        """Each feature's deviance on the test cells."""
        return np.hstack(self.test.sums(self.point, lambda family, x, theta: [family.deviance(x, theta)]))[0]


class Validation:
    """The folds, each with its latest fit."""

    def __init__(
        self, problem: Problem, prior: Prior, plan: Plan, rng: np.random.Generator, init: Factors | None = None
    ) -> None:
        self.prior, self.plan, self.rng, self.init = prior, plan, rng, init
        self.blocks = blocks_of_runs(problem, prior)
        n_parts = plan.folds if plan.folds > 1 else 10
        assignment = assign_folds(problem, n_parts, rng, diagonal=plan.diagonal)
        judges = [family.scoring_family() for family in problem.families]
        gaussian = np.array([problem.families[blocks[0]].quadratic for blocks in self.blocks])
        self.folds = []
        for index in range(plan.folds):
            train, test = split(problem, assignment, index)
            train, point = plan.growth.null(with_size_factors(train, plan.sized))
            test = replace(test.with_families(judges), exposures=train.exposures)
            share = np.hstack(train.counts).sum() / np.hstack(problem.counts).sum()
            self.folds.append(_Fold(train, test, point, np.where(gaussian | plan.rescale, share, 1.0)))
        self.null = np.maximum([self._by_run(fold.held_out()) for fold in self.folds], 1e-300)
        self.ladders: list[Ladder] = ladders(self.folds[0].train, prior, self.folds[0].point)

    def _by_run(self, by_feature: Array) -> Array:
        return np.array([by_feature[run].sum() for run in self.prior.runs])

    def grow(self, lams: Array) -> None:
        """Give each fold a rich start for λ of at least ``lams``: the user's, if there is one."""
        if self.init is not None:
            for fold in self.folds:
                fold.train, fold.point = self.plan.growth.refresh(fold.train, self.init), self.init
            return
        prior, plan = self.prior.with_lams(lams), self.plan
        jobs = [
            delayed(plan.growth.grow)(fold.train, fold.point, prior, self.ladders, rng)
            for fold, rng in zip(self.folds, self.rng.spawn(len(self.folds)), strict=True)
        ]
        for fold, grown in zip(self.folds, self._run(jobs), strict=True):
            fold.train, fold.point = grown

    def try_lams(self, lams: Array, varied: Array) -> Trial:
        """Move every fold on to ``lams``, until the ``varied`` runs have settled."""
        jobs = [
            delayed(_settle)(fold, self.prior.with_lams(lams * fold.share), self.plan, self.ladders, varied)
            for fold in self.folds
        ]
        solutions, growth, deviances = zip(*self._run(jobs), strict=True)
        for fold, solution in zip(self.folds, solutions, strict=True):
            fold.train, fold.point = solution.problem, solution.point
        structures = [fold.point.structure(self.prior.runs) for fold in self.folds]
        return Trial(
            lams,
            np.array([self._by_run(deviance) for deviance in deviances]) / self.null,
            np.sum(deviances, axis=0),
            np.mean([structure.sum(axis=1) for structure in structures], axis=0),
            np.mean([structure[:, structure.sum(axis=0) == 1].sum(axis=1) for structure in structures], axis=0),
            np.mean(growth, axis=0),
            self.folds[0].point,
            varied.copy(),
        )

    def drop_distinct(self, runs: Array) -> None:
        """Remove from every fold the components that are in one of these runs alone."""
        for fold in self.folds:
            structure = fold.point.structure(self.prior.runs)
            fold.point = fold.point.select(np.flatnonzero((structure.sum(axis=0) > 1) | ~structure[runs].any(axis=0)))

    def _run(self, jobs: list[Any]) -> list[Any]:
        return list(Parallel(n_jobs=self.plan.n_jobs if len(jobs) > 1 else 1, prefer="threads")(jobs))


def _settle(fold: _Fold, prior: Prior, plan: Plan, rungs: list[Ladder], varied: Array) -> tuple[Solution, Array, Array]:
    sizes = [np.log(_sizes(fold.point, prior.runs))]

    def settled(solution: Solution) -> bool:
        sizes.append(np.log(_sizes(solution.point, prior.runs)))
        return len(sizes) > 5 and bool((np.ptp(sizes[-5:], axis=0)[varied] < SETTLED).all())

    solution = plan.descend(fold.train, prior, fold.point, max_iter=MOST_ITERATIONS, tol=1e-7, observe=settled)
    growth = sizes[-1] - sizes[-1 if solution.converged else max(-5, -len(sizes))]
    solution.point = drop_noise(solution.problem, solution.point, prior, rungs)
    return solution, growth, replace(fold, point=solution.point).held_out()
