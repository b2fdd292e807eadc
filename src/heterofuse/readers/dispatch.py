"""Blocks from files: which reader each file goes to."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heterofuse._utils.paths import PathLike
from heterofuse.blocks.block import Block, as_block
from heterofuse.blocks.inputs import Layer, check_block_names
from heterofuse.errors import DataError, DataWarning, warn
from heterofuse.readers.delimited import read_text, split_rows
from heterofuse.readers.excel import read_workbook
from heterofuse.readers.failures import failures_as_data_errors
from heterofuse.readers.parquet import read_parquet
from heterofuse.readers.scverse import read_modalities
from heterofuse.readers.wide_table import Dialect, tables_from_rows
from heterofuse.readers.zarr_store import read_zarr

EXTENSIONS = re.compile(r"(\.(csv|tsv|tab|txt|xlsx|xlsm|parquet|pq|h5ad|h5mu|zarr))?(\.gz)?$", re.IGNORECASE)
UNREADABLE = {
    ".xls": "xlsx or CSV",
    ".ods": "xlsx or CSV",
    ".rds": "CSV",
    ".rdata": "CSV",
    ".zip": "its unpacked files",
}


def read_blocks(
    paths: PathLike | Iterable[PathLike | tuple[str, PathLike]] | Mapping[str, PathLike],
    *,
    features_in_rows: bool | Collection[str] = False,
    layer: Layer = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> dict[str, Any]:
    """Read files into blocks that ``fit`` takes.

    Parameters
    ----------
    paths : path, paths or mapping
        CSV or TSV (also gzipped), xlsx, Parquet, h5ad, h5mu or Zarr. A table has ids in its first column
        and is named after its file, unless a mapping or a (name, path) pair names it. A MuData file, a long table and a
        workbook of several sheets give a block for each modality, view or sheet.
    features_in_rows : bool or block names
        Which tables to transpose.
    layer : str or mapping, optional
        The layer of each AnnData to use in place of ``X``.
    encoding, separator, decimal : str, optional
        For text files that are ambiguous; otherwise they are detected.
    sheet : str, optional
        The one sheet of a workbook to read.

    Returns
    -------
    dict
        A frame for each block; for sparse or Zarr data, a tuple (matrix, sample ids, feature names).
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    dialect, blocks = Dialect(encoding, separator, decimal, sheet), {}
    listed = [paths] if isinstance(paths, str) or hasattr(paths, "__fspath__") else paths
    named: list[tuple[Any, Any]] = (
        list(listed.items())
        if isinstance(listed, Mapping)
        else [item if isinstance(item, tuple) else (None, item) for item in listed]
    )
    usable = {option for _, path in named for option in options_for(path)}
    for option, value in {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}.items():
        if value is not None and option not in usable:
            warn(f"{option}={value!r} is not used: it applies to none of these files.", DataWarning)
    for given, path in named:
        for name, table in _read_named(Path(path).expanduser(), given, dialect).items():
            if name in blocks:
                raise DataError(f"Two inputs give a block named {name!r}. Rename one, or use NAME=FILE.")
            blocks[name] = table
    turned = (
        list(blocks)
        if features_in_rows is True
        else [features_in_rows]
        if isinstance(features_in_rows, str)
        else features_in_rows or []
    )
    check_block_names("features_in_rows", list(turned), blocks)
    if isinstance(layer, Mapping):
        check_block_names("layer", layer, blocks)
    layered = [name for name, table in blocks.items() if hasattr(table, "layers")]
    for name, own in layer.items() if isinstance(layer, Mapping) else [("", layer)]:
        if own is not None and not (name in layered if name else layered):
            what = f"block {name!r} is not one" if name else "no block is one"
            warn(f"layer={own!r} (--layer) is not used: it applies to AnnData, and {what}.", DataWarning)
    for name, table in blocks.items():
        if not isinstance(table, pd.DataFrame):
            table = _plain(as_block(name, table, layer=layer.get(name) if isinstance(layer, Mapping) else layer))
        if name in turned:
            table = table.T if isinstance(table, pd.DataFrame) else (table[0].T, table[2], table[1])
        blocks[name] = table
    return blocks


def read_table(path: PathLike, **dialect: Any) -> pd.DataFrame:
    """Read one table that may hold text, such as labels or covariates.

    It takes the options of :func:`read_blocks`, and ``as_text``: the columns to keep as they are written although
    they hold numbers, such as numbered batches.
    """
    tables = list(_read(Path(path).expanduser(), Dialect(**dialect, allow_text=True)).values())
    if len(tables) != 1 or not isinstance(tables[0], pd.DataFrame):
        raise DataError(f"{path} must hold one table, with sample ids in its first column. Choose one with sheet=.")
    return tables[0]


def options_for(path: PathLike) -> set[str]:
    """The options of :func:`read_blocks` that a file of this kind takes."""
    by_reader: dict[Any, set[str]] = {None: {"encoding", "separator", "decimal"}, read_workbook: {"sheet", "decimal"}}
    by_reader |= {read_modalities: {"layer"}, read_zarr: {"layer"}}
    return by_reader.get(READERS.get(Path(path).suffix.lower()), set())


def _plain(block: Block) -> Any:
    if isinstance(block.values, np.ndarray):
        return pd.DataFrame(block.values, block.samples, block.features, copy=False)
    return block.values, block.samples if block.labelled else None, block.features


def _read_named(path: Path, given: str | None, dialect: Dialect) -> dict[str, Any]:
    tables = _read(path, dialect)
    if given is not None and len(tables) > 1:
        if given not in tables:
            raise DataError(f"{path} has no block {given!r}; it has {list(tables)}.")
        return {given: tables[given]}
    return {given or name or EXTENSIONS.sub("", path.name, count=1): table for name, table in tables.items()}


def _read(path: Path, dialect: Dialect) -> dict[str, Any]:
    """The tables of a file. One that the file does not name has the name ""."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if suffix in UNREADABLE:
        raise DataError(f"{path}: {suffix} files cannot be read. Use {UNREADABLE[suffix]}.")
    if path.is_dir() and suffix not in (".zarr", ".parquet"):
        raise DataError(f"{path} is a folder. Name the files in it.")
    if suffix in READERS:
        with failures_as_data_errors(path):
            return READERS[suffix](path, dialect)
    rows, separator = split_rows(path, read_text(path, dialect.encoding), dialect.separator)
    return tables_from_rows(str(path), rows, separator, dialect)


READERS = {
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
    ".parquet": read_parquet,
    ".pq": read_parquet,
    ".h5ad": read_modalities,
    ".h5mu": read_modalities,
    ".zarr": read_zarr,
}
