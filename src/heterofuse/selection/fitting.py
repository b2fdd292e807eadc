"""A whole fit on arrays: find a start or choose λ, then descend on all the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse.penalties import Prior
from heterofuse.penalties.sparsity import column_norms
from heterofuse.selection.growth import WARM_LEVEL, drop_noise
from heterofuse.selection.ladder import Ladder, ladders
from heterofuse.selection.plan import Plan, Report
from heterofuse.selection.search import STEP, Selection, cv_table
from heterofuse.selection.validation import Validation
from heterofuse.solver.descent import Solution
from heterofuse.solver.problem import Factors, Problem

RAMP_ITERATIONS = 6
RUNAWAY = 1.25  # how much larger than on the training cells a block's loadings may get in the refit
MOST_RAISES = 6
SPARE = 3  # components beyond a wanted rank, so that it is λ that removes them
BISECTIONS = 6

Search = Callable[[Validation, Report], Selection]


@dataclass(frozen=True)
class Start:
    """All that the final descent needs.

    After a search, ``validated`` holds the size of each run's loadings at its chosen λ, and ``raises``
    the factor by which λ goes up if the refit outgrows that.
    """

    problem: Problem
    prior: Prior
    point: Factors
    validated: Array | None = None
    raises: Array | None = None
    cv_results: pd.DataFrame | None = None


ChooseLambda = Callable[[Problem, Prior, Plan, np.random.Generator, Report], Start]


def start_unpenalised(problem: Problem, prior: Prior, plan: Plan, rng: np.random.Generator, report: Report) -> Start:
    """A start with exactly the plan's largest rank."""
    if plan.init is not None:
        return start_at(problem, prior, plan, rng, report)
    problem, point = plan.growth.fill(*plan.growth.null(problem), prior, rng)
    return Start(problem, prior, point)


def start_at(problem: Problem, prior: Prior, plan: Plan, rng: np.random.Generator, report: Report) -> Start:
    """A start for the prior's own λ."""
    if plan.init is not None:
        return Start(plan.growth.refresh(problem, plan.init), prior, plan.init)
    problem, point = plan.growth.null(problem)
    rungs = ladders(problem, prior, point)
    problem, point = plan.growth.grow(problem, point, prior, rungs, rng)
    # With one λ no group can go while another stays, so there is nothing to sort out by stages.
    lowest = np.array([ladder.lam(0.6) for ladder in rungs] if len(rungs) > 1 else prior.lams)
    return Start(problem, prior, _ramp(problem, prior, point, rungs, lowest, plan))


def start_by_search(
    search: Search, problem: Problem, prior: Prior, plan: Plan, rng: np.random.Generator, report: Report
) -> Start:
    """Choose λ on held-out cells, and carry a fit from the training cells over to all of them."""
    validation = Validation(problem, prior, plan, rng, plan.init)
    selection, rungs = search(validation, report), validation.ladders
    families = list(problem.families)
    for block in plan.growth.overdispersed:
        families[block] = validation.folds[0].train.families[block]
    del validation
    problem, prior = problem.with_families(families), prior.with_lams(selection.lams)
    point = _ramp(problem, prior, selection.start, rungs, selection.start_lams, plan)
    raises = np.array([ladder.lam(STEP) / ladder.lam(1) for ladder in rungs])
    validated = [_norms(selection.trials[index].point, prior)[run] for run, index in enumerate(selection.chosen)]
    return Start(problem, prior, point, np.array(validated), raises, cv_table(selection))


def start_for_rank(problem: Problem, prior: Prior, plan: Plan, rng: np.random.Generator, report: Report) -> Start:
    """A start, and a λ for the prior's one run, whose fit has exactly the plan's largest rank.

    It takes the middle of the range of such λ, on the log scale. If there is none, the rank is capped at a
    λ that would give more.
    """
    if plan.init is not None:
        raise ValueError("lam='rank' finds its own start; leave out init.")
    wanted, (problem, null) = plan.growth.most, plan.growth.null(problem)
    (ladder,) = ladders(problem, prior, null)
    room = min(wanted + SPARE, len(problem.basis) - problem.basis.shape[1], sum(problem.data.widths))
    roomy = replace(plan, growth=replace(plan.growth, most=room))
    problem, point = roomy.growth.fill(problem, null, prior.with_lams([ladder.lam(WARM_LEVEL)]), rng)
    fits: dict[float, Factors] = {}

    def rank_at(level: float) -> int:
        start = fits[max(known for known in fits if known <= level)] if fits else point
        stage = prior.with_lams([ladder.lam(level)])
        fits[level] = roomy.descend(problem, stage, start, max_iter=150, tol=max(plan.tol, 1e-6)).point
        report("Finding λ")
        return fits[level].rank

    level = WARM_LEVEL
    while rank_at(level) >= wanted:
        level *= STEP**2
    for _ in range(BISECTIONS):
        enough = [known for known, fit in fits.items() if fit.rank >= wanted]
        if not enough or sum(fit.rank == wanted for fit in fits.values()) > 1:
            break
        rank_at(np.sqrt(max(enough) * min(known for known in fits if known > max(enough))))
    exact = sorted(known for known, fit in fits.items() if fit.rank == wanted)
    level = (
        exact[(len(exact) - 1) // 2]
        if exact
        else max((k for k, fit in fits.items() if fit.rank > wanted), default=WARM_LEVEL)
    )
    return Start(problem, prior.with_lams([ladder.lam(level)]), fits[level].select(slice(wanted)))


def _ramp(problem: Problem, prior: Prior, point: Factors, rungs: Sequence[Ladder], lams: Array, plan: Plan) -> Factors:
    """Raise λ to the prior's by stages, so that components sort themselves out before groups are cut."""
    factors = np.array([ladder.lam(STEP**2) / ladder.lam(1) for ladder in rungs])
    lams = lams * np.sqrt(factors)
    while point.rank:
        stage = prior.with_lams(np.minimum(lams, prior.lams))
        point = plan.descend(problem, stage, point, max_iter=RAMP_ITERATIONS, tol=1e-4).point
        if stage == prior:
            break
        lams = lams * factors
    return drop_noise(problem, point, prior, rungs)


def finish(start: Start, plan: Plan, observe: Callable[[Start, Solution], None]) -> tuple[Start, Solution]:
    """Descend to convergence. Returns the start of the last descent, which holds the final λ, and its solution.

    Nearly separable features can make a block's loadings creep up for hundreds of iterations, unseen by
    the short fits of the search. That is no longer the model that was validated, so its λ goes up a step.
    """
    for raised in range(MOST_RAISES + 1):
        watcher = _Watcher(start, observe, guard=raised < MOST_RAISES)
        solution = plan.descend(
            start.problem,
            start.prior,
            start.point,
            max_iter=plan.max_iter,
            tol=plan.tol,
            accelerate=plan.accelerate,
            joint=True,
            observe=watcher,
        )
        if start.raises is None or not watcher.outgrown.any():
            break
        lams = np.where(watcher.outgrown, start.raises, 1) * start.prior.lams
        start = replace(start, prior=start.prior.with_lams(lams))
    return start, solution


class _Watcher:
    """Passes each iteration on, and ends the descent when a run grows past its validated size."""

    def __init__(self, start: Start, observe: Callable[[Start, Solution], None], guard: bool) -> None:
        self.start, self.observe = start, observe
        self.validated = start.validated if guard else None
        self.smallest = _norms(start.point, start.prior)
        self.outgrown = np.zeros(len(self.smallest), bool)

    def __call__(self, solution: Solution) -> bool:
        self.observe(self.start, solution)
        if self.validated is not None:
            norms = _norms(solution.point, self.start.prior)
            self.smallest = np.minimum(self.smallest, norms)
            self.outgrown = norms > RUNAWAY * np.maximum(self.validated, self.smallest)
        return bool(self.outgrown.any())


def _norms(point: Factors, prior: Prior) -> Array:
    return np.array([np.linalg.norm(column_norms(point.loadings[run])) for run in prior.runs])
