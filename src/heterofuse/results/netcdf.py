"""A checksummed netCDF container: groups of named arrays, and a JSON header."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from heterofuse._utils.aliases import Array
from heterofuse._utils.paths import PathLike, atomic_path
from heterofuse.chunks.table import is_dask, unmasked
from heterofuse.errors import DataError

SLAB_CELLS = 2**22  # written at a time, so that a large or distributed array is never copied whole

Variables = Mapping[str, tuple[tuple[str, ...], Any]]
"""Each variable's dimensions and array."""


def write(path: PathLike, kind: str, version: int, header: Mapping[str, Any], groups: Mapping[str, Variables]) -> None:
    """Write atomically. The group named "" is the root."""
    text = json.dumps(header)
    checksum = zlib.crc32(text.encode())
    # Through a Python file, a full disk is an OSError; HDF5's own driver can crash on it.
    with atomic_path(path) as scratch, scratch.open("w+b") as stream, h5netcdf.File(stream, "w") as file:
        for group_name, variables in groups.items():
            group = file.create_group(group_name) if group_name else file
            for name, (dims, array) in variables.items():
                for dim, length in zip(dims, array.shape, strict=True):
                    if dim not in group.dimensions:
                        group.dimensions[dim] = length
                is_text = array.dtype.kind in "OU"
                dtype = h5py.string_dtype() if is_text else np.int8 if array.dtype == bool else array.dtype
                variable, part = group.create_variable(name, dims, dtype), zlib.crc32(f"{group_name}/{name}".encode())
                for rows, slab in _slabs(array):
                    variable[rows] = slab = slab.astype(object if is_text else dtype, copy=False)
                    part = _update(part, slab)
                checksum ^= part
        file.attrs.update({"format": kind, "format_version": version, "header": text, "checksum": str(checksum)})


def read(path: PathLike, kind: str, newest: int) -> tuple[int, dict[str, Any], dict[str, dict[str, Array]]]:
    """The format version, the header and the arrays of each group."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with path.open("rb") as stream, h5netcdf.File(stream, "r", decode_vlen_strings=True) as file:
            version = _checked_version(path, file.attrs, kind, newest)
            text, expected = str(file.attrs["header"]), int(file.attrs["checksum"])
            groups = {
                name: {key: np.asarray(variable[...]) for key, variable in group.variables.items()}
                for name, group in {"": file, **file.groups}.items()
            }
        checksum = zlib.crc32(text.encode())
        for group_name, arrays in groups.items():
            for name, array in arrays.items():
                checksum ^= _update(zlib.crc32(f"{group_name}/{name}".encode()), array)
        if checksum != expected:
            raise ValueError("its checksum is wrong")
        return version, json.loads(text), groups
    except (DataError, PermissionError):
        raise
    except Exception as error:  # HDF5 reports damage through almost any exception
        raise DataError(
            f"{path} is damaged or is not a {kind} ({error}). Restore it from a copy, or fit again."
        ) from error


def _checked_version(path: Path, attributes: Mapping[str, Any], kind: str, newest: int) -> int:
    if attributes.get("format") != kind:
        raise DataError(f"{path} is a netCDF file, but not a {kind}.")
    version = int(attributes["format_version"])
    if version > newest:
        raise DataError(
            f"{path} has format version {version}, newer than this heterofuse reads ({newest}). "
            "Upgrade heterofuse to open it."
        )
    return version


def _slabs(array: Any) -> Iterator[tuple[slice, Array]]:
    if array.size:
        step = max(1, SLAB_CELLS * len(array) // array.size)
        for first in range(0, len(array), step):
            rows = slice(first, min(first + step, len(array)))
            yield rows, np.asarray(unmasked(array[rows].compute() if is_dask(array) else array[rows]))


def _update(checksum: int, array: Array) -> int:
    if array.dtype.kind in "OU":
        return zlib.crc32("".join(f"{text}\0" for text in array).encode(), checksum)
    return zlib.crc32(
        np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data, checksum
    )
