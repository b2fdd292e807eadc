"""The log-posterior and its gradient as one function of a flat vector.

It is the density of ``to_pymc`` after a change of variables. Differentiated by hand, it needs no compilation, and
reads the data through the solver's pass.
"""

from __future__ import annotations

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.bayes.lacking import walls_of
from heterofuse.bayes.nuts.layout import guide_of, lay_out
from heterofuse.bayes.nuts.likelihood import block_loss
from heterofuse.bayes.nuts.scores import Scores
from heterofuse.bayes.target import Draw, Target
from heterofuse.chunks.dataset import consecutive_slices
from heterofuse.solver.problem import Factors


class Density:
    """Call it with a position for the log-density, up to a constant, and its gradient. Zero is near the fit."""

    def __init__(self, target: Target) -> None:
        self.prior, self.basis, self.mode = target.prior, target.problem.basis, target.point
        guide = guide_of(target)
        self.pieces, self.walls = list(lay_out(target, guide.ridge)), walls_of(target)
        self.scores = Scores(target, self.pieces, guide.turning) if self.mode.rank else None
        parts = list(target.parts())
        self.n_cells = np.array([counts.sum() for counts in target.problem.counts])
        self.noisy = np.flatnonzero([target.sample_dispersion and part.fitted.family.rescalable for part in parts])
        self.noise_width = np.sqrt(2 / self.n_cells[self.noisy])
        self.to_offsets = np.linalg.inv(target.fit.design.factored[1])[0]
        self.offset_precisions = [target.offset_sds(part) ** -2.0 for part in parts] if target.offset_sd else []
        sizes = [self.mode.scores.size, len(self.noisy), *(piece.size for piece in self.pieces)]
        self.score_span, self.noise_span, *self.spans = consecutive_slices(sizes)
        self.size = sum(sizes)
        self.by_run = [
            [index for index, piece in enumerate(self.pieces) if target.run_of(piece.part) == run]
            for run in range(len(self.prior.runs))
        ]

    def __call__(self, position: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            try:
                logp, gradient = self._evaluate(position)
                if np.isfinite(logp + gradient.sum()):
                    return logp, gradient
            except np.linalg.LinAlgError:
                pass
        # The samplers take this as a divergence.
        return -np.inf, np.zeros(self.size)

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        gradient, n_terms = np.empty(self.size), self.basis.shape[1]
        scores, logp = self.mode.scores, 0.0
        if self.scores:
            scores, logp, pull_scores = self.scores.place(position[self.score_span])
        whole = np.concatenate([self.basis, scores], axis=1)
        by_whole, lefts = np.zeros_like(whole), [whole[:, piece.columns] for piece in self.pieces]
        rights, volumes, pullbacks = zip(
            *(
                piece.place(position[span], left)
                for piece, span, left in zip(self.pieces, self.spans, lefts, strict=True)
            ),
            strict=True,
        )
        penalty, by_rights = self._penalty(rights)
        log_noise = self._log_noise(position)
        precisions, losses = np.exp(-log_noise), np.zeros(len(log_noise))
        for index, piece in enumerate(self.pieces):
            block = piece.part.index_
            loss, by_left, by_right = block_loss(piece.problem, lefts[index], rights[index])
            losses[block] += precisions[block] * loss
            gradient[self.spans[index]], followed = pullbacks[index](-by_rights[index] - precisions[block] * by_right)
            by_whole[:, piece.columns] += followed - precisions[block] * by_left
        for wall in self.walls:
            cells = np.ix_(wall.lacking, n_terms + wall.active)
            value, by_own = wall.value_and_gradient(whole[cells])
            penalty += value
            by_whole[cells] -= by_own
        if self.scores:
            gradient[self.score_span] = pull_scores(by_whole[:, n_terms:])
        gradient[self.noise_span] = self.noise_width * (losses - self.n_cells / 2)[self.noisy]
        return float(logp + sum(volumes) - penalty - losses.sum() - self.n_cells @ log_noise / 2), gradient

    def _penalty(self, rights: tuple[Array, ...]) -> tuple[float, list[Array]]:
        """Minus the log-prior of the loadings and offsets, and its gradient in each piece."""
        prior, n_terms = self.prior, self.basis.shape[1]
        by_run = [np.concatenate([rights[index][n_terms:] for index in members], axis=1).T for members in self.by_run]
        components = [self.pieces[members[0]].columns[n_terms:] - n_terms for members in self.by_run]
        squares = np.zeros((len(by_run), self.mode.rank))
        for row, own, loadings in zip(squares, components, by_run, strict=True):
            row[own] = np.sum(loadings**2, axis=0)
        total, gradients = prior.coupling(squares), [np.zeros_like(right) for right in rights]
        ridges = [ridge[own] for ridge, own in zip(prior.coupling_ridge(squares), components, strict=True)]
        terms = zip(self.by_run, by_run, ridges, prior.functions, prior.strengths, strict=True)
        for members, loadings, ridge, function, strength in terms:
            total += prior.sparsity.value(loadings, function, strength)
            gradient, first = (prior.sparsity.gradient(loadings, function, strength) + ridge * loadings).T, 0
            for index in members:
                last = first + rights[index].shape[1]
                gradients[index][n_terms:], first = gradient[:, first:last], last
        # With a prior on the offsets, each block is one piece.
        for right, gradient, precisions in zip(rights, gradients, self.offset_precisions, strict=False):
            offsets = self.to_offsets @ right[:n_terms]
            total += precisions @ offsets**2 / 2
            gradient[:n_terms] = np.outer(self.to_offsets, precisions * offsets)
        return total, gradients

    def _log_noise(self, position: Array) -> Array:
        log_noise = np.zeros(len(self.n_cells))
        log_noise[self.noisy] = self.noise_width * position[self.noise_span]
        return log_noise

    def to_draw(self, position: Array, rng: np.random.Generator) -> Draw:
        """The factors at a position. ``rng`` fills in what a compressed block leaves out."""
        scores = self.scores.place(position[self.score_span])[0] if self.scores else self.mode.scores
        whole, n_terms = np.hstack([self.basis, scores]), self.basis.shape[1]
        stacked = np.zeros((whole.shape[1], len(self.mode.effects)))
        for piece, span in zip(self.pieces, self.spans, strict=True):
            right = piece.place(position[span], whole[:, piece.columns])[0]
            stacked[np.ix_(piece.columns, piece.features)] = piece.expand(right, rng)
        return Draw(Factors(stacked[:n_terms].T, scores, stacked[n_terms:].T), np.exp(self._log_noise(position)))
