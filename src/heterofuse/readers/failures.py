"""Other libraries' failures, as errors that name the file or the package, and the remedy."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from heterofuse.errors import DataError


def import_for(path: Path, module: str, extra: str) -> Any:
    """The optional package that reads this file."""
    package = module.partition(".")[0]
    if not find_spec(package):
        raise DataError(f"Reading {path} needs {package}: install heterofuse with its '{extra}' extra.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of their own future
            return import_module(module)
    except Exception as error:  # a package that does not suit its dependencies can raise anything
        raise ImportError(
            f"Reading {path} needs {package}, which is installed but cannot be imported ({type(error).__name__}: "
            f"{error}). Install a version of {package} that suits your Python and its other packages."
        ) from error


@contextmanager
def failures_as_data_errors(path: Path) -> Iterator[None]:
    """Call the file damaged if reading it fails."""
    try:
        yield
    except (DataError, PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:  # each library has exceptions of its own for a damaged file
        raise DataError(f"{path} is damaged or is not a {path.suffix} file ({error}). Save it again.") from error
