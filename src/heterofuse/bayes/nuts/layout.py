"""Which coordinates each block gets, and the normal prior that guides their scale."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.bayes.nuts.compression import Compressed, is_wide
from heterofuse.bayes.nuts.pieces import Following, Piece
from heterofuse.bayes.target import Part, Target
from heterofuse.chunks.dataset import Dataset
from heterofuse.solver.curvature import loading_curvatures
from heterofuse.solver.problem import Factors

SIZE_SWEEPS = 50


class Guide(NamedTuple):
    """The prior, roughly: a precision for each loading, and a curvature in the angle between each two components."""

    ridge: Array
    turning: Array


def guide_of(target: Target) -> Guide:
    """A prior on the components' norms is matched at their typical norms, and any other at the mode.

    A draw of many loadings is much longer than their mode, since each adds its variance.
    """
    prior, point, problem = target.prior, target.point, target.problem
    guide = Guide(target.ridge.copy(), np.zeros((point.rank, point.rank)))
    if not prior.sparsity.by_component:
        return guide
    curvature = loading_curvatures(problem, point.astype(problem.data.dtype))[:, problem.basis.shape[1] :].astype(float)
    coupled = prior.coupling_ridge(prior.squares(point.loadings))
    for run, function, strength, own in zip(prior.runs, prior.functions, prior.strengths, coupled, strict=True):
        pull, ridge = point.loadings[run] * (curvature[run] + target.ridge[run]), target.ridge[run][0]
        for _ in range(SIZE_SWEEPS):
            precision = curvature[run] + ridge
            squares = np.sum((pull / precision) ** 2 + 1 / precision, axis=0)
            ridge = function.slope(np.sqrt(squares), strength) / np.sqrt(squares) + own
        active, guide.ridge[run] = target.free[run].any(axis=0), ridge
        resistance = np.abs(np.subtract.outer(squares, squares) * np.subtract.outer(ridge, ridge))
        guide.turning[np.ix_(active, active)] += resistance[np.ix_(active, active)]
    return guide


def lay_out(target: Target, ridge: Array) -> Iterator[Piece]:
    """The pieces of every block, in the solver's order."""
    for part in target.parts():
        problem, active = target.problem.only(part.index_), _components(target, part)
        mode = target.point.select(active)
        for kind, chosen in _kinds(target, part):
            own, rows = problem, part.run.start + np.flatnonzero(chosen)
            if not chosen.all():
                own = replace(problem, data=Dataset.from_arrays([problem.data.to_array()[:, chosen]]))
            point = Factors(mode.effects[rows], mode.scores, mode.loadings[rows])
            yield kind(part, own, point, rows, active, target.free[rows][:, active], ridge[rows][:, active])


def count_coordinates(target: Target) -> int:
    """About how many coordinates the sampler will have, without the work of making them."""
    total = target.point.scores.size
    for part in target.parts():
        n_columns = target.point.effects.shape[1] + len(_components(target, part))
        for kind, chosen in _kinds(target, part):
            n_compressed = target.problem.n_observed_samples[part.index_] + n_columns
            total += n_columns * int(n_compressed if kind is Compressed else chosen.sum())
    return int(total)


def _components(target: Target, part: Part) -> Array:
    """The components of the prior's run that holds this block, strongest first."""
    run = target.prior.runs[target.run_of(part)]
    active = target.active(run)
    return active[np.argsort(-np.linalg.norm(target.point.loadings[run][:, active], axis=0), kind="stable")]


def _kinds(target: Target, part: Part) -> list[tuple[type[Piece], Array]]:
    """The kinds of piece that a block is split into, and which features each takes."""
    problem, active = target.problem, _components(target, part)
    n_present, everything = problem.n_observed_samples[part.index_], np.ones(len(part.columns), bool)
    if not (target.prior.sparsity.by_component and target.free[part.run][:, active].all()):
        return [(Piece, everything)]
    complete = problem.counts[part.index_] == n_present
    dense = isinstance(target.fit.alignment.blocks[part.name].values, np.ndarray)
    # A prior on the offsets tells the features apart.
    symmetric = part.fitted.family.rescalable and target.offset_sd is None
    if symmetric and dense and is_wide(n_present, complete.sum(), problem.basis.shape[1] + len(active)):
        return [(kind, chosen) for kind, chosen in ((Compressed, complete), (Following, ~complete)) if chosen.any()]
    return [(Following, everything)]
