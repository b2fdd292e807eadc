"""Zarr stores."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from heterofuse.readers.wide_table import Dialect


def read_zarr(path: Path, dialect: Dialect) -> dict[str, Any]:
    import dask.array
    import zarr

    array = zarr.open_array(path, mode="r")
    ids = [array.attrs.get(key) for key in ("samples", "features")]
    return {"": (dask.array.from_zarr(str(path.resolve())), *ids)}
