"""The fit in a folder of results, for the commands that carry on from one."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from heterofuse.errors import DataError
from heterofuse.estimators.loading import load
from heterofuse.estimators.posterior_mixin import PosteriorMixin
from heterofuse.export.result_files import FIT


def fit_with_prior(folder: Path) -> Any:
    """The folder's model, which must be one that has a posterior."""
    if not (folder / FIT).is_file():
        raise FileNotFoundError(f"There is no {FIT} in {folder}. Run 'heterofuse fit … --out {folder}' first.")
    model = load(folder / FIT)
    if not isinstance(model, PosteriorMixin):
        raise DataError(f"{type(model).__name__} has no prior, so it has no posterior. Fit PESCA, GSCA or LogisticPCA.")
    return model
