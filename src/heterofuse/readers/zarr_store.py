"""Zarr stores."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from heterofuse.errors import DataError
from heterofuse.readers.failures import import_for
from heterofuse.readers.raw_table import Dialect
from heterofuse.readers.scverse import read_modalities


def read_zarr(path: Path, dialect: Dialect) -> dict[str, Any]:
    """One array, left on disk; or the AnnData or the MuData that the store holds."""
    zarr = import_for(path, "zarr", "dask")
    store = zarr.open(path, mode="r")
    if isinstance(store, zarr.Array):
        ids = [store.attrs.get(key) for key in ("samples", "features")]
        return {"": (import_for(path, "dask.array", "dask").from_zarr(str(path.resolve())), *ids)}
    if "obs" not in store:
        raise DataError(f"{path} is a Zarr group of {sorted(store)}. Save the block as one array, or as an AnnData.")
    return read_modalities(path, dialect, "mudata" if "mod" in store else "anndata")
