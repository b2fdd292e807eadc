"""AnnData and MuData files."""

from __future__ import annotations

import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from heterofuse.readers.failures import failures_as_data_errors
from heterofuse.readers.wide_table import Dialect


def read_scverse(path: Path) -> Any:
    """The AnnData or the MuData in a file."""
    with failures_as_data_errors(path), warnings.catch_warnings():
        # They warn of their own future and of repeated names; as_block checks the names.
        warnings.simplefilter("ignore")
        if path.suffix.lower() == ".h5ad":
            return import_module("anndata").read_h5ad(path)
        return import_module("mudata").read_h5mu(path)


def read_modalities(path: Path, dialect: Dialect) -> dict[str, Any]:
    data = read_scverse(path)
    return dict(data.mod) if hasattr(data, "mod") else {"": data}
