"""Logistic PCA by concave singular value thresholding (thesis chapter 3)."""

from __future__ import annotations

from typing import Any

from heterofuse.errors import DataError
from heterofuse.estimators.spectral import SpectralModel
from heterofuse.families import FAMILIES, Family
from heterofuse.prepare.alignment import Alignment
from heterofuse.prepare.build_problem import per_block


class LogisticPCA(SpectralModel):
    """PCA of one binary table, on the log-odds or the probit scale.

    It takes the arguments of :class:`GSCA`. ``families="probit"`` changes the link. A bare table
    becomes the block ``"X"``.

    Examples
    --------
    >>> import heterofuse as hf
    >>> table = hf.simulate_logistic_pca(n_samples=100, n_features=120, rank=2, even=True).blocks["X"]
    >>> hf.LogisticPCA().fit(table).loadings_["X"].shape
    (120, 2)
    """

    def _families(self, alignment: Alignment) -> Any:
        if len(alignment.blocks) > 1:
            raise DataError(
                f"LogisticPCA takes one block, not {list(alignment.blocks)}. Use GSCA or PESCA for several."
            )
        family = per_block("families", self.families, alignment)[0] or "bernoulli"
        known = FAMILIES[family]() if isinstance(family, str) and family in FAMILIES else family
        if isinstance(known, Family) and not known.counts_trials:
            raise ValueError(
                f"LogisticPCA is for binary data, not {family}. Use GSCA, which takes one block of any family."
            )
        return family
