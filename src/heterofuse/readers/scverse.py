"""AnnData and MuData files."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

from heterofuse.readers.failures import failures_as_data_errors, import_for
from heterofuse.readers.raw_table import Dialect


def read_scverse(path: Path, package: str | None = None) -> Any:
    """The AnnData or the MuData in a file. For a Zarr store, ``package`` says which."""
    suffix = path.suffix.lower()
    library = import_for(path, package or ("anndata" if suffix == ".h5ad" else "mudata"), "mudata")
    with failures_as_data_errors(path), warnings.catch_warnings():
        # They warn of their own future and of repeated names; as_block checks the names.
        warnings.simplefilter("ignore")
        kind = "zarr" if suffix == ".zarr" else "h5ad" if library.__name__ == "anndata" else "h5mu"
        return getattr(library, f"read_{kind}")(path)


def read_modalities(path: Path, dialect: Dialect, package: str | None = None) -> dict[str, Any]:
    """An AnnData for each block of the file."""
    data = read_scverse(path, package)
    return dict(data.mod) if hasattr(data, "mod") else {"": data}
