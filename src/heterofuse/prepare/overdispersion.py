"""The dispersion of each feature, for families that have one."""

from __future__ import annotations

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.families import Family, Poisson
from heterofuse.solver.problem import Factors, Problem

GRID_SIZE = 8
FINE_STEP = 0.45
# Of a feature's log dispersion around its block's. With a prior that is wider than the features' true spread, a
# component can take up one feature's noise, whose dispersion then falls and makes the component look real.
LEAST_SPREAD, MOST_SPREAD = 0.4, 1.5


def with_estimated_dispersions(problem: Problem, point: Factors, own: float, *, may_be_poisson: bool) -> Family:
    """A one-block problem's family with the dispersions that best fit it at ``point``, or Poisson if that will do.

    Each feature's dispersion is its posterior mode under a log-normal prior centred on the block's. ``own``
    is how many of the components' scores were fitted to this block rather than to others.
    """
    (counts,), (n_samples,), (family,) = problem.counts, problem.n_observed_samples, problem.families
    totals, non_zero = problem.sums(point, lambda f, x, theta: [x, x != 0])[0]
    # Zeros hardly resist a larger dispersion, so an allowance beyond the other cells would drive it to its limit.
    most = 0.7 * (non_zero if family.discrete else counts)
    means, fitted = (
        totals / counts,
        np.minimum(problem.basis.shape[1] + point.alive.sum() + own * n_samples / len(counts), most),
    )

    def losses(families: list[Family]) -> Array:
        """Of each feature under each family, with Cox and Reid's allowance for the parameters already fitted."""
        sums = problem.sums(point, lambda _, x, theta: (_loss(each, x, theta) for each in families))[0]
        return sums + fitted / 2 * np.log([each.curvature(means, each.link(means)) for each in families])

    def losses_at(logs: Array) -> Array:
        return losses([family.with_dispersion(np.exp(row)) for row in logs])

    grid = np.linspace(np.log(family.dispersion_range[0]), np.log(family.dispersion_range[1]), GRID_SIZE)
    coarse = grid[:, None] + np.zeros(len(counts))
    rough = losses_at(coarse)
    first = _lowest(coarse, rough + _prior(coarse, grid[rough.sum(axis=1).argmin()], MOST_SPREAD))
    true_variance = first.var() - np.median(2 / (counts - fitted))
    centre, spread = float(np.median(first)), float(np.sqrt(np.clip(true_variance, LEAST_SPREAD**2, MOST_SPREAD**2)))
    fine = _lowest(coarse, rough + _prior(coarse, centre, spread)) + FINE_STEP * np.arange(-1, 2)[:, None]
    exact = losses_at(fine) + _prior(fine, centre, spread)
    if may_be_poisson:
        # Akaike's price for a dispersion is 1. A few features with large counts can pay it from lack of fit alone.
        gains = losses([Poisson()])[0] - exact.min(axis=0)
        if np.median(gains) < 1 and gains.mean() < 3:
            return Poisson()
    return family.with_dispersion(np.exp(np.minimum(_lowest(fine, exact), grid[-1])))


def _lowest(logs: Array, losses: Array) -> Array:
    """For each column, the vertex of the parabola through its smallest loss and the two beside it."""
    middle, columns = np.clip(losses.argmin(axis=0), 1, len(losses) - 2), np.arange(losses.shape[1])
    below, at, above = (losses[middle + shift, columns] for shift in (-1, 0, 1))
    vertex = np.clip((below - above) / np.maximum(2 * (below - 2 * at + above), 1e-9), -1.5, 1.5)
    return logs[middle, columns] + vertex * (logs[1] - logs[0])


def _loss(family: Family, x: Array, theta: Array) -> Array:
    return family.loss_and_gradient(x, theta)[0] + family.constant(x)


def _prior(logs: Array, centre: float, spread: float) -> Array:
    return ((logs - centre) / spread) ** 2 / 2
