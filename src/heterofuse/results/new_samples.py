"""Place unseen samples in a fit's space."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse._utils.ids import some
from heterofuse.blocks.block import Block
from heterofuse.blocks.inputs import BARE, Layer, as_blocks, check_block_names, union_of_samples
from heterofuse.chunks.dataset import Table, make_dataset
from heterofuse.errors import DataError, DataWarning, warn
from heterofuse.prepare.alignment import check_support, checked_stats
from heterofuse.prepare.size_factors import given_log_sizes, log_size_factors
from heterofuse.results.prediction import Placed
from heterofuse.results.result import FitResult
from heterofuse.solver.problem import Problem

# The least pull toward zero on a score, as a share of what the uniform prior on A has. It keeps the scores of
# separable binary rows finite under penalties that have no pull of their own.
LEAST_PULL = {True: 1e-8, False: 0.02}

Scorer = Callable[[Problem, Array, Array, Array], Array]


def place(fit: FitResult, data: Any, scorer: Scorer, covariates: Any, size_factors: Any, layer: Layer) -> Placed:
    """Match new blocks to the fit's by name, and score their samples."""
    levels = {name: block.levels for name, block in fit.alignment.blocks.items()}
    blocks = as_blocks(data, layer, levels, bare=next(iter(fit.blocks)) if len(fit.blocks) == 1 else BARE)
    check_block_names("The new data", blocks, fit.blocks)
    samples, names = union_of_samples(blocks), sorted(blocks)
    tables, features, matched = [], [], {}
    for name in names:
        positions, matched[name] = _match_features(fit, blocks[name])
        checked_stats(blocks[name])
        tables.append(Table(blocks[name].values, blocks[name].samples.get_indexer(samples), matched[name]))
        features.append(positions)
    fitted = [(fit.blocks[name], own) for name, own in zip(names, features, strict=True)]
    check_support(
        blocks,
        {name: fit.blocks[name].family for name in names},
        matched,
    )
    centres = [block.centre[own] if block.family.rescalable else None for block, own in fitted]
    scales = [block.scale[own] if block.family.rescalable else None for block, own in fitted]
    problem = Problem(
        make_dataset(tables).standardised(centres, scales, np.float64),
        tuple(block.family.for_features(own) for block, own in fitted),
        fit.design.matrix(fit.design.encode(covariates, samples)),
        np.zeros((len(samples), len(names))),
    )
    log_sizes = {name: np.zeros(len(samples)) for name in fit.blocks} | _given_sizes(fit, blocks, samples, size_factors)
    for index, (name, own) in enumerate(zip(names, features, strict=True)):
        if fit.blocks[name].size_factors == "counts" and name not in (size_factors or {}):
            log_sizes[name] = log_size_factors(problem.only(index), fit.blocks[name].means[own])
    problem = replace(problem, exposures=np.column_stack([log_sizes[name] for name in names]))
    effects, loadings = (
        np.vstack(side) for side in zip(*(block.standardised(own) for block, own in fitted), strict=True)
    )
    scores = (
        scorer(problem, effects, loadings, _precision(fit, problem))
        if loadings.shape[1]
        else np.zeros((len(samples), 0))
    )
    present = problem.cells_by_sample > 0
    if len(empty := samples[~present.any(axis=1)]):
        warn(f"{len(empty)} of the new samples have no data ({some(empty)}), so their scores are 0.", DataWarning)
    support = present @ np.array([fit.blocks[name].loadings.any(axis=0) for name in names])
    return Placed(samples, scores * support + 0.0, support, problem.basis, log_sizes)


def _match_features(fit: FitResult, block: Block) -> tuple[Array, Array]:
    """The positions of the features in common, among the fit's and among the new block's."""
    known, used = fit.alignment.blocks[block.name].features, fit.alignment.columns[block.name]
    if not block.labelled and isinstance(block.features, pd.RangeIndex):
        if len(block.features) != len(known):
            raise DataError(
                f"Block {block.name!r} has {len(block.features)} unnamed features, and the fit has {len(known)}. "
                "Pass the same columns in the same order, or a frame with their names."
            )
        return used, used
    columns = block.features.get_indexer(known[used])
    if (columns < 0).all():
        turned = (
            " Its rows do match, so transpose it." if block.samples.isin(known).any() else " Give them the same names."
        )
        raise DataError(
            f"Block {block.name!r} has none of the fit's features ({some(known)}), but {some(block.features)}.{turned}"
        )
    lacking, extra = known[used[columns < 0]], block.features[~block.features.isin(known)]
    notes = [f"lacks {len(lacking)} of the fit's features ({some(lacking)}), which count as missing"] * bool(
        len(lacking)
    )
    notes += [f"has {len(extra)} that the fit does not know ({some(extra)}), which are not used"] * bool(len(extra))
    if notes:
        warn(f"Block {block.name!r} {', and '.join(notes)}.", DataWarning)
    return used[columns >= 0], columns[columns >= 0]


def _given_sizes(fit: FitResult, blocks: Mapping[str, Block], samples: pd.Index, given: Any) -> dict[str, Array]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise DataError("size_factors must map each block's name to a series of its samples' size factors.")
    check_block_names(
        "size_factors", given, {name: 0 for name, block in fit.blocks.items() if block.size_factors != "none"}
    )
    for name in blocks:
        if fit.blocks[name].size_factors == "given" and name not in given:
            raise DataError(
                f"Block {name!r} was fitted with given size factors; pass the new samples' as size_factors."
            )
    return {
        name: given_log_sizes(name, sizes, blocks[name].samples if name in blocks else samples, samples)
        for name, sizes in given.items()
    }


def _precision(fit: FitResult, problem: Problem) -> Array:
    values, vectors = np.linalg.eigh(fit.precision)
    least = LEAST_PULL[all(family.quadratic for family in problem.families)] * len(fit.alignment.order)
    return vectors * np.maximum(values, least) @ vectors.T
