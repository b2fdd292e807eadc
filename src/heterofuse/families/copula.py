"""Features of any distribution, known only by their ranks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse.families.ordinal import Ordinal


@dataclass(frozen=True, eq=False, repr=False)
class Copula(Ordinal):
    """A Gaussian copula with empirical margins, as in XPCA. A rising transform of a feature changes nothing.

    It is :class:`Ordinal` with a feature's values as its levels, grouped by rank if there are more than 32. So
    measurements, counts, grades and yes-or-no columns can stand in one block.

    Parameters
    ----------
    dispersion, margins, features : optional
        As for :class:`Ordinal`.
    """

    name = "copula"
    support = "finite numbers"
    takes_categories = "text"

    def outside(self, x: Array) -> Array:
        return np.zeros(x.shape, bool)
