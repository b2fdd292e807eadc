"""Starting points: the model with no component, and new components from what a model leaves unexplained."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.kernels.cellwise import chunk_gradient
from heterofuse.penalties import BlockPrior, Lq, Prior
from heterofuse.solver.descent import solve
from heterofuse.solver.problem import Factors, Problem, Sweep

FIRST_REACH = 5.0  # how far new components may move a cell of Θ outside Gaussian blocks
OUTLIER = 5.0  # in standard deviations


def unpenalised(problem: Problem) -> Prior:
    """The flat prior."""
    return BlockPrior(Lq(1), problem.data.runs, (0.0,) * len(problem.families))


def null_model(problem: Problem) -> Factors:
    """The best fit with offsets and covariates alone."""
    point = problem.zeros()
    sums = problem.sums(point, lambda family, x, theta: [x, np.exp(theta) if family.takes_size_factors else theta + 1])
    for family, run, (total, exposure) in zip(problem.families, problem.data.runs, sums, strict=True):
        point.effects[run, 0] = np.clip(family.link(total / exposure), -1e30, 1e30) / problem.basis[0, 0]
    if problem.basis.shape[1] == 1 and not problem.exposures.any():
        return point
    return solve(replace(problem, sized=()), unpenalised(problem), point, max_iter=100, tol=1e-7).point


def mean_curvature(problem: Problem, point: Factors) -> Array:
    """Each feature's mean curvature, which is also the variance of its gradient if the model holds."""
    means = []
    for block, (family, run) in enumerate(zip(problem.families, problem.data.runs, strict=True)):
        if family.quadratic:
            means.append(np.full(run.stop - run.start, family.curvature_bound))
        else:
            total = problem.only(block).sums(point.block(run), lambda f, x, theta: [f.curvature(x, theta)])[0][0]
            means.append(np.maximum(total / problem.counts[block], 1e-12))
    return np.hstack(means)


def noise_edges(problem: Problem, rank: int = 0) -> Array:
    """For each block, the largest singular value of unit noise in its observed cells, once ``rank`` is removed."""
    cells = np.array([counts.sum() for counts in problem.counts])
    by_feature, by_sample = cells / problem.data.widths, cells / problem.n_observed_samples
    return np.sqrt(np.maximum(by_feature - rank, 1)) + np.sqrt(np.maximum(by_sample - rank, 1))


@dataclass(frozen=True)
class Spectrum:
    """The leading left singular vectors and values of standardised residuals, and their whole sum of squares."""

    vectors: Array
    values: Array
    squares: float
    gradients: Array  # the residuals' products with the vectors: features × vectors

    def prominence(self, problem: Problem, fitted: int, least_noise: float = 0.0) -> Array:
        """Each value over the largest that noise would give, judging the noise by all that is left after it.

        For a one-block problem in which ``fitted`` components are already active.
        """
        counts, n_terms = problem.counts[0], problem.basis.shape[1]
        ranks = fitted + np.arange(len(self.values))
        freedom = np.maximum(counts.mean() - n_terms - ranks, 1) * np.maximum(len(counts) - ranks, 1)
        left = self.squares - np.cumsum(self.values**2) + self.values**2
        noise = np.sqrt(np.maximum(left / freedom, max(least_noise, 1e-12)))
        return self.values / (noise * np.array([noise_edges(problem, int(rank))[0] for rank in ranks]))


def residual_spectrum(
    problem: Problem,
    point: Factors,
    rank: int,
    rng: np.random.Generator,
    *,
    raw: bool = False,
    weights: Array | float = 1.0,
) -> Spectrum:
    """A randomised SVD of the gradient at ``point``, outside the span of its scores and the basis.

    Unless ``raw``, each feature's gradient is divided by its standard deviation, and outliers are clipped.
    ``weights`` (samples × 1) then multiply the rows, though not in the whole sum of squares.
    """
    spread = np.ones(len(point.loadings)) if raw else np.sqrt(mean_curvature(problem, point))
    spread = spread.astype(problem.data.dtype)
    known = np.hstack([problem.basis, point.scores])
    width = min(rank + 8, len(known) - known.shape[1], len(spread))
    left, limits = rng.standard_normal((len(known), width)), None if raw else OUTLIER * spread
    if min(rank, width) < 1:
        return Spectrum(left[:, :0], np.zeros(0), 0.0, np.zeros((len(spread), 0)))
    for _ in range(5 if raw else 2):
        right = left_product(problem, point, weights * _orthonormal(left, known), limits) / spread**2
        products, squares = zip(*problem.map(_times_right, point, (), right, limits), strict=True)
        left = weights * np.vstack(products, dtype=float)
    left = _orthonormal(left, known)
    right = (left_product(problem, point, weights * left, limits) / spread).astype(float)
    values, vectors = np.linalg.eigh(right @ right.T)
    values = np.sqrt(np.maximum(values[::-1][:rank], 0))
    vectors = vectors[:, ::-1][:, :rank]
    return Spectrum(left @ vectors, values, float(np.sum(sum(squares) / spread**2)), right.T @ vectors)


def _orthonormal(columns: Array, known: Array) -> Array:
    """An orthonormal basis of ``columns`` outside the span of ``known``, even if they are dependent."""
    return np.linalg.qr(np.hstack([known, columns]))[0][:, known.shape[1] :]


def left_product(problem: Problem, point: Factors, left: Array, limits: Array | None = None) -> Array:
    """leftᵀ·G for the gradient G at ``point``, clipped at each feature's limit."""
    return np.sum(problem.map(_times_left, point, [left.astype(problem.data.dtype)], limits), axis=0)


def _gradients(sweep: Sweep, limits: Array | None) -> Iterator[tuple[slice, slice, Array]]:
    for rows, chunks in sweep:
        for block, chunk, theta in chunks:
            family, run = sweep.families[block], sweep.runs[block]
            gradient = chunk_gradient(family, chunk, theta)[1]
            if limits is not None and not family.quadratic:
                # One rare event can outweigh a true component, so extreme residuals are clipped.
                np.maximum(gradient, -limits[run], out=gradient)
                np.minimum(gradient, limits[run], out=gradient)
            yield rows, run, gradient


def _times_left(sweep: Sweep, left: Array, limits: Array | None) -> Array:
    product = np.zeros((left.shape[1], sweep.runs[-1].stop), left.dtype)
    for rows, run, gradient in _gradients(sweep, limits):
        product[:, run] += left[rows].T @ gradient
    return product


def _times_right(sweep: Sweep, right: Array, limits: Array | None) -> tuple[Array, Array]:
    product, squares = np.zeros((len(sweep.left), len(right)), right.dtype), np.zeros(right.shape[1])
    for rows, run, gradient in _gradients(sweep, limits):
        product[rows] += gradient @ right[:, run].T
        squares[run] += np.einsum("ij,ij->j", gradient, gradient)
    return product, squares


def add_components(problem: Problem, point: Factors, scores: Array) -> Factors:
    """``point`` with these orthonormal scores added, and loadings for them that lower the loss."""
    newton = -left_product(problem, point, scores).T / mean_curvature(problem, point)[:, None]
    for family, run in zip(problem.families, problem.data.runs, strict=True):
        if not family.quadratic:
            # Newton's step overshoots where the curvature grows with Θ.
            moves = np.linalg.norm(newton[run], axis=1) * np.linalg.norm(scores, axis=1).max()
            newton[run] /= np.maximum(1, moves / FIRST_REACH)[:, None]
    grown = Factors(point.effects, np.hstack([point.scores, scores]), np.hstack([point.loadings, newton]))
    return grown.astype(problem.data.dtype)
