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

    Examples
    --------
    >>> import numpy as np
    >>> import heterofuse as hf
    >>> skewed = np.exp(hf.simulate_gsca(40, (5, 8), rank=1).blocks["quantitative"])
    >>> hf.PESCA(hf.Copula(0.5), lam=9).fit(skewed).predict()["X"].shape
    (40, 8)
    """

    name = "copula"
    support = "finite numbers"
    takes_categories = "text"

    def outside(self, x: Array) -> Array:
        return np.zeros(x.shape, bool)
