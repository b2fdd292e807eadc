"""Expected values from scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse._utils.ids import some
from heterofuse._utils.limits import check_dense_size
from heterofuse.errors import DataError
from heterofuse.results.impute_scores import expected_scores
from heterofuse.results.result import FitResult


@dataclass(frozen=True)
class Placed:
    """Samples in a fit's space: their scores (0 without ``support``), design rows and log size factors."""

    samples: pd.Index
    scores: Array
    support: Array
    design: Array
    log_sizes: Mapping[str, Array]

    def take(self, wanted: Any) -> Placed:
        """The samples with these ids, or a slice of them by position."""
        rows = wanted
        if not isinstance(wanted, slice):
            ids = pd.Index(wanted if pd.api.types.is_list_like(wanted) else [wanted])
            rows = self.samples.get_indexer(ids)
            if (rows < 0).any():
                raise DataError(f"There is no sample {some(ids[rows < 0])}. The ids look like {some(self.samples)}.")
        sizes = {name: values[rows] for name, values in self.log_sizes.items()}
        return Placed(self.samples[rows], self.scores[rows], self.support[rows], self.design[rows], sizes)


def training_samples(fit: FitResult) -> Placed:
    """The samples that were fitted. A score with no data behind it means nothing, so it is left out."""
    sizes = {name: block.log_sizes for name, block in fit.blocks.items()}
    return Placed(fit.alignment.samples, fit.scores * fit.support, fit.support, fit.design.matrix(), sizes)


def predict(fit: FitResult, placed: Placed, kind: str, names: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Θ (``kind="link"``) or the expected values of these blocks."""
    if kind not in ("mean", "link"):
        raise ValueError(f"kind must be 'mean' or 'link', not {kind!r}.")
    frames, scores = {}, expected_scores(fit, placed.scores, placed.support)
    for name in names:
        block, features = fit.blocks[name], fit.alignment.blocks[name].features
        shape = (len(placed.samples), len(features))
        check_dense_size(f"The prediction of block {name!r}", shape, "Ask for some rows with samples=")
        values = fit.theta(name, scores, placed.design, placed.log_sizes[name])
        if kind == "mean":
            deeper = np.exp(np.maximum(placed.log_sizes[name] - block.log_sizes.max(), 0))
            values = block.family.limit_mean(block.family.mean(values), np.outer(deeper, block.largest))
        frames[name] = pd.DataFrame(values, placed.samples, features, copy=False)
    return frames
