"""The range of λ, found from the size of the noise, for any penalty and sparsity."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from heterofuse._utils.aliases import Array
from heterofuse.penalties import Prior
from heterofuse.solver.problem import Factors, Problem
from heterofuse.solver.start import mean_curvature, noise_edges

SHARES = np.array([0.02, 0.2, 0.35, 0.5, 0.7])  # points on the ray from zero to an unpenalised component
NEGLIGIBLE_LEVEL = 0.4  # below any that the search chooses


@dataclass(frozen=True)
class Ladder:
    """Turns a *level* into λ for one run of the prior.

    At level 1 the penalty just removes the strongest component of pure noise, and at level 2 one of
    twice that size. ``noise`` holds that component's loadings, and ``edge`` its standardised size.
    ``shared`` is the level of noise in loadings on scores that other blocks have fixed.
    """

    prior: Prior
    run: slice
    noise: Array
    edge: float
    shared: float

    def lam(self, level: float) -> float:
        """The λ of this level."""
        at_one, at_two = self._anchors
        return float(at_one * (at_two / at_one) ** np.log2(level))

    def level(self, lam: float) -> float:
        """The level of this λ."""
        at_one, at_two = self._anchors
        return float(2 ** (np.log(max(lam, 1e-300) / at_one) / np.log(at_two / at_one)))

    def entry(self, lam: float) -> float:
        """The level above which a component grows from nothing: finite for a group lasso, or a negligible λ."""
        soft = self.prior.function.starts_linear or self.level(lam) < NEGLIGIBLE_LEVEL
        return self._slope(lam, SHARES[0]) if soft and self.prior.sparsity.by_component else np.inf

    def _slope(self, lam: float, share: float) -> float:
        """The penalty's slope at ``share`` times the noise, in units of the likelihood's pull at zero."""
        prior, strength = self.prior, lam * self.prior.weight(self.run)
        low, high = (prior.sparsity.value(self.noise * t, prior.function, strength) for t in (share, share + 1e-3))
        return float((high - low) / 1e-3 / self.edge**2)

    @cached_property
    def _anchors(self) -> tuple[float, float]:
        def surplus(log_lam: float, level: float) -> float:
            # Positive if the likelihood outweighs the penalty somewhere on the ray.
            return max(np.log(level * (1 - t) / max(self._slope(np.exp(log_lam), level * t), 1e-300)) for t in SHARES)

        at_one, at_two = (float(np.exp(brentq(surplus, -30, 30, args=(level,), xtol=1e-9))) for level in (1, 2))
        return at_one, at_two


def ladders(problem: Problem, prior: Prior, point: Factors) -> list[Ladder]:
    """A ladder for each run of the prior, from the curvature at ``point``."""
    curvature, counts, edges = mean_curvature(problem, point), np.hstack(problem.counts), noise_edges(problem)
    found = []
    for run, blocks in zip(prior.runs, blocks_of_runs(problem, prior), strict=True):
        width = run.stop - run.start
        depth = np.sqrt(counts[run].mean())
        breadth = np.sqrt(np.sum((edges[blocks] - [np.sqrt(problem.counts[b].mean()) for b in blocks]) ** 2))
        noise = ndtri((np.arange(width) + 0.5) / width / 2)[:, None]
        edge = float(depth + breadth)
        size = edge / np.sqrt(curvature[run].mean())
        found.append(Ladder(prior, run, noise * size / np.linalg.norm(noise), edge, float(breadth / edge)))
    return found


def blocks_of_runs(problem: Problem, prior: Prior) -> list[list[int]]:
    """The blocks under each λ."""
    runs = problem.data.runs
    return [[b for b, block in enumerate(runs) if run.start <= block.start < run.stop] for run in prior.runs]
