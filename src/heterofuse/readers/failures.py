"""Other libraries' failures, as errors that name the file and the remedy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from heterofuse.errors import DataError


@contextmanager
def failures_as_data_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except (DataError, PermissionError, MemoryError):
        raise
    except ModuleNotFoundError as error:
        extra = "dask" if path.suffix == ".zarr" else "mudata"
        raise DataError(f"Reading {path} needs {error.name}: install heterofuse with its '{extra}' extra.") from error
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise DataError(f"{path} is damaged or is not a {path.suffix} file ({error}). Save it again.") from error
