"""A start that holds every component worth testing.

Under a concave penalty a zeroed group never returns, so fits begin rich and are pruned. Components
are sought block by block, since a narrow block's own would drown in the noise of the wide ones.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.penalties import Prior
from heterofuse.penalties.sparsity import column_norms
from heterofuse.prepare.overdispersion import with_estimated_dispersions
from heterofuse.selection.ladder import Ladder, blocks_of_runs
from heterofuse.solver.curvature import loading_curvatures
from heterofuse.solver.descent import solve
from heterofuse.solver.problem import Factors, Problem
from heterofuse.solver.start import (
    add_components,
    left_product,
    noise_edges,
    null_model,
    residual_spectrum,
)

WARM_LEVEL = 0.45  # weak enough to remove no real group, strong enough to orient the components
WARM_ITERATIONS = 6
ROUNDS = 3  # weak components show only once the strong ones are out of the residuals
TOWERING = 100  # times the noise edge
RARE = 0.1
MOST_NEW = 30  # from one block in one round
LEAST_NOISE = 0.6  # of the variance that the model expects, so that an overfitted residual does not pass for signal


@dataclass(frozen=True)
class Growth:
    """How to grow a start.

    ``most`` bounds the rank. ``overdispersed`` lists the count blocks whose dispersion is to be
    estimated, each with whether it may turn out to be Poisson.
    """

    most: int
    overdispersed: Mapping[int, bool] = field(default_factory=dict)

    def null(self, problem: Problem) -> tuple[Problem, Factors]:
        """The model with no component, and the problem with dispersions to match."""
        point = null_model(problem)
        return self.refresh(problem, point, final=False), point

    def refresh(self, problem: Problem, point: Factors, final: bool = True) -> Problem:
        """The problem with the dispersions of its counts estimated at ``point``."""
        families = list(problem.families)
        for block, may_be_poisson in self.overdispersed.items():
            alone, run = problem.only(block), problem.data.runs[block]
            own = float(np.sum((column_norms(point.loadings[run]) / column_norms(point.loadings)) ** 2))
            families[block] = with_estimated_dispersions(
                alone, point.block(run), own, may_be_poisson=may_be_poisson and final
            )
        return problem.with_families(families) if self.overdispersed else problem

    def grow(
        self, problem: Problem, point: Factors, prior: Prior, ladders: Sequence[Ladder], rng: np.random.Generator
    ) -> tuple[Problem, Factors]:
        """Add components to ``point`` for a fit at the prior's λ or above, and warm them up under a weak penalty."""
        floors = np.ones(len(problem.families))
        for ladder, lam, blocks in zip(ladders, prior.lams, blocks_of_runs(problem, prior), strict=True):
            # Seeking what the penalty is sure to remove would only cost time.
            floors[blocks] = min(ladder.entry(lam), max(1.0, 0.9 * ladder.level(lam)) if len(blocks) == 1 else 1.0)
        weak = prior.with_lams(np.minimum(prior.lams, [ladder.lam(WARM_LEVEL) for ladder in ladders]))
        # Dispersions fall as components take up the variance, which reveals further components.
        n_rounds = ROUNDS + bool(self.overdispersed)
        for done in range(1, n_rounds + 1):
            scores = _candidates(problem, point, floors, self.most - point.rank, rng)
            if scores.shape[1]:
                point = add_components(problem, point, scores)
            elif not self.overdispersed:
                break
            point = solve(problem, weak, point, max_iter=WARM_ITERATIONS, tol=1e-3).point
            rotation = weak.rotation(point.loadings, sweeps=40) if point.rank > 1 else None
            point = point if rotation is None else point.rotate(rotation)
            point = drop_noise(problem, point, prior, ladders)
            problem = self.refresh(problem, point, final=done == n_rounds)
        return problem, _revive(problem, point)

    def fill(self, problem: Problem, null: Factors, prior: Prior, rng: np.random.Generator) -> tuple[Problem, Factors]:
        """A start with exactly the most components allowed, whether or not they stand out of the noise."""
        point = add_components(problem, null, residual_spectrum(problem, null, self.most, rng).vectors)
        point = solve(problem, prior, point, max_iter=WARM_ITERATIONS, tol=1e-3).point
        return self.refresh(problem, point), point


def drop_noise(problem: Problem, point: Factors, prior: Prior, ladders: Sequence[Ladder]) -> Factors:
    """Keep the components that are larger, in some set of their blocks, than any that noise gives there.

    A first look at the residuals also shows artefacts of missing cells and of the link. Once fitted they
    turn into the strongest directions of the noise, which the λ that suits a narrow block would keep.
    Under a penalty so soft that they would grow back, all are kept.
    """
    if not point.rank or any(ladder.entry(lam) < 1 for ladder, lam in zip(ladders, prior.lams, strict=True)):
        return point
    curvature = loading_curvatures(problem, point)[:, problem.basis.shape[1] :]
    unshrunk = point.loadings - left_product(problem, point, point.scores).T / curvature
    sizes = np.array([(curvature * unshrunk**2)[run].sum(axis=0) for run in problem.data.runs])
    sizes, widths = sizes * point.structure(problem.data.runs), np.array(problem.data.widths)
    order = np.argsort(-sizes / widths[:, None], axis=0)
    size, width = np.sqrt(np.take_along_axis(sizes, order, axis=0).cumsum(axis=0)), widths[order].cumsum(axis=0)
    depth = np.maximum.accumulate(problem.n_observed_samples[order], axis=0)
    # The largest singular value of noise, at about the 99th percentile of its Tracy-Widom law.
    edge = np.sqrt(depth) + np.sqrt(width) + (depth**-0.5 + width**-0.5) ** (1 / 3)
    # A few features that agree on their rare ones predict well far under that edge, so held-out cells judge those.
    spared = point.structure(problem.data.runs)[[_has_rare_ones(problem.only(b)) for b in range(len(widths))]]
    return point.select(np.flatnonzero((size > edge).any(axis=0) | spared.any(axis=0)))


def _has_rare_ones(problem: Problem) -> bool:
    (family,) = problem.families
    if not family.counts_trials:
        return False
    shares = problem.sums(problem.zeros(), lambda _, x, theta: [x])[0][0] / problem.counts[0] / family.mean_range[1]
    return bool(np.median(np.minimum(shares, 1 - shares)) < RARE)


def _revive(problem: Problem, point: Factors) -> Factors:
    """Restart the zeroed groups that the data plainly want: they died while the scores were still unsettled."""
    if point.structure(problem.data.runs).all():
        return point
    curvature = loading_curvatures(problem, point)[:, problem.basis.shape[1] :]
    gradient, loadings = left_product(problem, point, point.scores).T, point.loadings.copy(order="F")
    for run, active, width in zip(
        problem.data.runs, point.structure(problem.data.runs), problem.data.widths, strict=True
    ):
        wanted = ~active & (np.sum(gradient[run] ** 2 / curvature[run], axis=0) > width + 2 * np.sqrt(2 * width))
        loadings[run, wanted] = -(gradient[run] / (curvature[run] + 0.5 * curvature[run].mean(axis=0)))[:, wanted]
    return Factors(point.effects, point.scores, loadings)


def _candidates(problem: Problem, point: Factors, floors: Array, room: int, rng: np.random.Generator) -> Array:
    """Orthonormal scores that span what stands out in any block's residuals.

    A floor below 1 is a penalty soft enough to keep components that far under the noise edge.
    """
    found = []
    for block, (run, edge) in enumerate(zip(problem.data.runs, noise_edges(problem), strict=True)):
        alone, own = problem.only(block), point.block(run)
        spectrum = residual_spectrum(alone, own, room if floors[block] < 1 else min(room, MOST_NEW), rng)
        heights = spectrum.values / max(floors[block] * edge, 1e-3)
        if floors[block] >= 1:
            clear = np.minimum.accumulate(spectrum.prominence(alone, own.alive.sum(), LEAST_NOISE)) > 1
            # Outside Gaussian blocks, a linear look at the residuals understates a component.
            heights = clear * (heights if problem.families[block].quadratic else np.maximum(heights, 1))
        if len(heights) and spectrum.values[0] > TOWERING * edge:
            # Held-out cells scatter such a component into artefacts that a fit would never let go of.
            heights = heights * (spectrum.values > 0.4 * spectrum.values[0])
        found.append((spectrum.vectors * heights)[:, heights >= 1])
    vectors, values, _ = np.linalg.svd(np.hstack(found), full_matrices=False)
    # What several blocks found counts once: the difference between their versions is small.
    return vectors[:, values > 0.7][:, :room]
