"""The updates of a block's log dispersions, which are normal about a ``level`` with variance ``spread``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.bayes.gibbs.rows import RandomWalk
from heterofuse.bayes.proper_prior import LEVEL_SD, SPREAD_SCALE, SPREAD_SHAPE

Cost = Callable[[Array], Array]
"""From a move of the log dispersions to the rise in each feature's loss."""
Moved = Callable[[Array], None]
"""Is told which features took the last move that was costed."""


class Dispersions:
    """``counts`` are the features' numbers of cells."""

    def __init__(self, fitted: Array, counts: Array) -> None:
        self.logs, self.centre, self.level, self.spread = fitted, fitted.mean(), 0.0, 1.0
        self.walk = RandomWalk(2.4 * np.sqrt(2 / counts))
        self.shifts, self.stretches = RandomWalk(np.full(1, 0.05)), RandomWalk(np.full(1, 0.05))

    def update(self, cost: Cost, moved: Moved, rng: np.random.Generator, rate: float) -> None:
        """Each feature's, and then their level and spread."""

        def rise(move: Array) -> Array:
            return -cost(move) - move * (self.logs - self.level + move / 2) / self.spread

        move, accepted = self.walk.update(rise, rng, rate)
        self.logs = logs = self.logs + move
        moved(accepted)
        precision = len(logs) / self.spread + LEVEL_SD**-2
        self.level = rng.normal((logs.sum() / self.spread + self.centre / LEVEL_SD**2) / precision, precision**-0.5)
        self.spread = (SPREAD_SCALE + np.sum((logs - self.level) ** 2) / 2) / rng.gamma(SPREAD_SHAPE + len(logs) / 2)

    def update_together(self, cost: Cost, moved: Moved, rng: np.random.Generator, rate: float) -> None:
        """Shift them all with their level, and stretch them all with their spread.

        Low counts say little about a feature's dispersion, so :meth:`update` alone would hardly move those two.
        """
        ones = np.ones(len(self.logs), bool)

        def by_shift(shift: Array) -> Array:
            return -cost(shift * ones).sum() - shift * (self.level - self.centre + shift / 2) / LEVEL_SD**2

        def by_stretch(log: Array) -> Array:
            of_spread = 2 * SPREAD_SHAPE * log + SPREAD_SCALE / self.spread * np.expm1(-2 * log)
            return -cost(np.expm1(log) * (self.logs - self.level)).sum() - of_spread

        (shift,), accepted = self.shifts.update(by_shift, rng, rate)
        self.logs, self.level = self.logs + shift, self.level + shift
        moved(accepted & ones)
        (log,), accepted = self.stretches.update(by_stretch, rng, rate)
        self.logs, self.spread = self.logs + np.expm1(log) * (self.logs - self.level), self.spread * np.exp(2 * log)
        moved(accepted & ones)

    def log_density(self) -> float:
        """Of the prior, less a constant. The spread is on the log scale, as in PyMC."""
        cost = (np.sum((self.logs - self.level) ** 2) / 2 + SPREAD_SCALE) / self.spread
        cost += (len(self.logs) / 2 + SPREAD_SHAPE) * np.log(self.spread)
        return -float(cost + ((self.level - self.centre) / LEVEL_SD) ** 2 / 2)
