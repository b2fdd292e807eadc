"""One split of the cells and one score, for every method alike."""

from __future__ import annotations

import numpy as np
import pandas as pd

from heterofuse._utils.aliases import Array
from heterofuse.families import Family

Frames = dict[str, pd.DataFrame]
EDGE = 1e-9  # how near a prediction may come to an impossible mean


def hold_out(blocks: Frames, fraction: float, seed: int | None) -> tuple[Frames, Frames]:
    """Training and test frames. A feature whose training cells do not vary is in neither."""
    rng, train, test = np.random.default_rng(seed), {}, {}
    for name, frame in blocks.items():
        chosen = rng.random(frame.shape) < fraction
        rest = frame.mask(chosen)
        usable = (rest.max() > rest.min()).to_numpy()
        train[name], test[name] = rest.loc[:, usable], frame.where(chosen).loc[:, usable]
    return train, test


def relative_loss(predicted: pd.DataFrame, train: pd.DataFrame, test: pd.DataFrame, family: Family) -> float:
    """The deviance of the test cells over that of the training means: lower is better, and 1 is no skill.

    Gaussian features are standardised, and all unbounded counts are judged by the Poisson deviance.
    """
    rows, columns = np.nonzero(test.notna().to_numpy())
    x, ours = test.to_numpy()[rows, columns], predicted.loc[test.index, test.columns].to_numpy(float)[rows, columns]
    if not np.isfinite(ours).all():
        raise ValueError("some held-out cells have no finite prediction")

    def deviance(mean: Array) -> float:
        if family.rescalable:
            return float(np.sum((x - mean) ** 2 / train.var().to_numpy()[columns]))
        judge, (lowest, highest) = family.scoring_family().for_features(columns), family.mean_range
        return float(np.sum(judge.deviance(x, judge.link(np.clip(mean, lowest + EDGE, highest - EDGE)))))

    return deviance(ours) / deviance(train.mean().to_numpy()[columns])
