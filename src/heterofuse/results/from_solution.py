"""Between the solver's arrays and the labelled record of a fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse.errors import DataError
from heterofuse.families import Family
from heterofuse.prepare.build_problem import Prepared
from heterofuse.results.result import BlockFit, FitResult
from heterofuse.solver.descent import Solution
from heterofuse.solver.explained import explained
from heterofuse.solver.problem import Factors
from heterofuse.solver.step import Metric, evaluate, polar

CERTAIN = 25.0  # the Θ of a feature that is always 0, or its negative: finite, and as good as infinite


def empty_fit(prepared: Prepared, families: Sequence[Family]) -> FitResult:
    """The record with no component, in which each feature is predicted by its mean."""
    alignment, blocks = prepared.alignment, {}
    for name in alignment.blocks:
        block, stats, columns = alignment.names.index(name), prepared.stats[name], alignment.columns[name]
        family, units, width = families[block], prepared.units[block], len(stats.count)
        centre, scale, log_sizes = np.zeros(width), np.ones(width), np.zeros(len(alignment.samples))
        effects = np.zeros((width, prepared.problem.basis.shape[1]))
        with np.errstate(divide="ignore", invalid="ignore"):
            offsets = np.nan_to_num(family.link(stats.mean), nan=np.nan, posinf=CERTAIN, neginf=-CERTAIN)
        effects[:, 0] = np.where(stats.count > 0, offsets, np.nan)
        if units:
            centre[columns], scale[columns] = units.centre, units.scale
        if family.dispersion_scope == "feature" and family.dispersion is not None:
            dispersions = np.full(width, np.median(family.dispersion))
            dispersions[columns] = family.dispersion
            family = family.with_dispersion(dispersions)
        log_sizes[alignment.order] = prepared.problem.exposures[:, block]
        blocks[name] = BlockFit(
            family=family,
            detected=prepared.detected[block],
            lam=0.0,
            size_factors=prepared.sizes[block],
            total_explained=0.0,
            missing=float(1 - stats.count.mean() / len(alignment.blocks[name].samples)),
            centre=centre,
            scale=scale,
            means=stats.mean,
            largest=stats.high,
            effects=effects,
            loadings=np.zeros((width, 0)),
            log_sizes=log_sizes,
            explained=np.zeros(0),
        )
    return FitResult(
        alignment, prepared.design, blocks, np.zeros((len(alignment.samples), 0)), np.zeros((0, 0)), np.zeros(0), False
    )


def labelled_fit(prepared: Prepared, solution: Solution, lams: Sequence[float]) -> FitResult:
    """The record of a solution, with components by falling variance explained and scores skewed positive."""
    problem, point, names = solution.problem, solution.point, prepared.alignment.names
    shares, totals = zip(
        *(
            explained(problem.only(block), point.block(run), units.scale if units else np.ones(0))
            for block, (run, units) in enumerate(zip(problem.data.runs, prepared.units, strict=True))
        ),
        strict=True,
    )
    n_effects = problem.basis.shape[1] - 1
    order = np.argsort(-np.sum(shares, axis=0)[n_effects:], kind="stable")
    signs = np.where(np.sum(point.scores**3, axis=0) < 0, -1, 1)
    point = point.rotate(np.diag(signs)[:, order])
    fit = empty_fit(prepared, problem.families).with_point(point)
    blocks = dict(fit.blocks)
    for name, lam, share, total in zip(names, lams, shares, totals, strict=True):
        ordered = np.append(share[:n_effects], share[n_effects:][order])
        blocks[name] = replace(blocks[name], lam=float(lam), explained=ordered, total_explained=total)
    return replace(
        fit,
        blocks=blocks,
        precision=-evaluate(problem, point, Metric(np.ones(len(point.loadings), point.loadings.dtype))).multipliers,
        history=np.array(solution.history) + problem.constant(),
        converged=solution.converged,
    )


def start_from(prepared: Prepared, init: Any) -> Factors:
    """The user's starting values as a point that meets the constraints and has the same Θ."""
    if not isinstance(init, Mapping) or {"offsets", "scores", "loadings"} - set(init):
        raise ValueError("init must be a dict with the keys 'offsets', 'scores' and 'loadings'.")
    fit = empty_fit(prepared, prepared.problem.families)
    scores = _aligned("init['scores']", init["scores"], fit.alignment.samples, 2, fit.alignment.order)
    blocks = {}
    for name, block in fit.blocks.items():
        features, used = fit.alignment.blocks[name].features, fit.alignment.columns[name]
        offsets, loadings = (
            _aligned(f"init[{key!r}][{name!r}]", init[key].get(name), features, ndim, used)
            for key, ndim in (("offsets", 1), ("loadings", 2))
        )
        if loadings.shape[1] != scores.shape[1]:
            raise DataError(
                f"init has {scores.shape[1]} columns of scores but {loadings.shape[1]} of loadings for {name!r}."
            )
        blocks[name] = replace(block, effects=np.column_stack([offsets, block.effects[:, 1:]]), loadings=loadings)
    point, basis = replace(fit, blocks=blocks, scores=scores).point(), prepared.problem.basis
    overlap = basis.T @ point.scores
    centred = point.scores - basis @ overlap
    if point.rank and np.linalg.matrix_rank(centred) < point.rank:
        raise DataError("The columns of init['scores'] are linearly dependent once centred. Remove the redundant ones.")
    scores = polar(centred)[0]
    mixing = centred.T @ scores
    # Rounding must not bring zeroed loadings back to life.
    mixing[np.abs(mixing) < 1e-8 * np.diag(mixing)] = 0
    start = Factors(point.effects + point.loadings @ overlap.T, scores, point.loadings @ mixing)
    return start.astype(prepared.problem.data.dtype)


def _aligned(what: str, values: Any, ids: pd.Index, ndim: int, needed: Array) -> Array:
    array = np.array(values.reindex(ids) if isinstance(values, pd.Series | pd.DataFrame) else values, float)
    if array.ndim != ndim or len(array) != len(ids) or not np.isfinite(array[needed]).all():
        raise DataError(
            f"{what} must have a finite {'value' if ndim == 1 else 'row'} for each of the {len(ids)} ids of the data."
        )
    return array
